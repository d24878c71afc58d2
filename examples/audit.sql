-- A scheduled audit: `psql -Xq -f audit.sql` is silent while every rule holds. Otherwise it names
-- the violated rules and exits with status 3. It sees the rule sets that its role may use.

\set ON_ERROR_STOP on
\set SHOW_CONTEXT never

DO $$
DECLARE
    violated text := (
        SELECT string_agg(format('%s.%s: %s', rule_set, rule, violations), E'\n')
        FROM aic_audit()
        WHERE violations > 0
    );
BEGIN
    IF violated IS NOT NULL THEN
        RAISE integrity_constraint_violation USING MESSAGE = 'rules are violated', DETAIL = violated;
    END IF;
END $$;
