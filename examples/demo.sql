-- What `make demo` shows: the shop's violations, their repairs, and one of them applied.

\o /dev/null
\ir shop.sql
\o
\pset footer off
\set ECHO queries

\echo '-- The rules of examples/shop.sql are broken in three places.'
SELECT * FROM aic_audit('orders_constraints');

\echo '-- There are two ways to repair that: add the missing customer, or drop the order and its lines.'
SELECT r.number AS repair, r.document -> 'cost' AS cost, a.op, a."table", a."row", a.rule
FROM aic_repairs('orders_constraints') WITH ORDINALITY r(document, number),
     aic_actions(r.document) a;

\echo '-- Apply the cheapest.'
SELECT * FROM aic_apply_best('orders_constraints');

\echo '-- No violation is left.'
SELECT * FROM aic_audit('orders_constraints');
