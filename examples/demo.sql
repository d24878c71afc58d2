-- What `make demo` shows: from a bookshop that nobody knows to a clean one that stays so.

\ir bookshop.sql
CREATE EXTENSION IF NOT EXISTS pg_aic;
\pset footer off
\set ECHO queries

\echo '-- 1. Suggest: which rules does the data nearly keep?'
SELECT kind, "table", columns, other, violations, confidence FROM aic_suggest();
SELECT aic_define('shop', string_agg(rule, E'\n')) AS rules FROM aic_suggest();

\echo '-- 2. Report: what is wrong, and what would the repair change? (The format html makes a page.)'
SELECT aic_report('shop', samples => 2) \g (format=unaligned tuples_only)

\echo
\echo '-- 3. Repair, while other writers go on.'
CALL aic_apply_batches('shop');

\echo
\echo '-- 4. Enforce: a book is deleted, and the commit removes its lines and mends the totals.'
SELECT aic_enforce('shop', 'repair') \g /dev/null
DELETE FROM books WHERE id = 7;

\echo
\echo '-- No violation is left.'
SELECT * FROM aic_audit('shop');
