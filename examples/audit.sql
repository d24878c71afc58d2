-- A scheduled audit: `psql -Xq -f audit.sql` is silent while every rule holds. It exits with
-- status 3 if a rule is violated, which it names, or if its role can see no rule set.

\set ON_ERROR_STOP on

SELECT aic_assert() AS nothing \gset
