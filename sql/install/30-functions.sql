-- None is STRICT: a NULL argument has a meaning, or is an error that names it.
-- Those that read tables change role and settings, which a parallel worker may not.

CREATE TYPE aic_applied AS (log_id bigint, deleted bigint, inserted bigint, updated bigint, cost bigint);
COMMENT ON TYPE aic_applied IS 'What an applied repair changed. log_id is NULL if it changed nothing';

CREATE FUNCTION aic_define(rule_set text, rules text)
RETURNS int
LANGUAGE C VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_define IS 'Creates a rule set or replaces its rules, and returns their number';

CREATE FUNCTION aic_drop(rule_set text, if_exists boolean DEFAULT false)
RETURNS void
LANGUAGE C VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_drop IS 'Removes a rule set and its triggers';

CREATE FUNCTION aic_source(rule_set text)
RETURNS text
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_source IS 'The statements that would define and enforce a rule set again';

CREATE FUNCTION aic_grant(rule_set text, role regrole)
RETURNS void
LANGUAGE C VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_grant IS 'Lets a role count the violations of a rule set';

CREATE FUNCTION aic_revoke(rule_set text, role regrole)
RETURNS void
LANGUAGE C VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_revoke IS 'Takes back what aic_grant gave';

CREATE FUNCTION aic_import_constraints(VARIADIC tables regclass[])
RETURNS text
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_import_constraints IS 'Rule text for the foreign keys, unique keys and checks of tables';

CREATE FUNCTION aic_audit(rule_set text DEFAULT NULL)
RETURNS TABLE (rule_set text, rule text, violations bigint)
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_audit IS 'Counts the violations of each rule';

CREATE FUNCTION aic_violations(rule_set text, max_rows bigint DEFAULT NULL)
RETURNS TABLE (rule text, rows jsonb)
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_violations IS 'Lists the violations with their rows';

CREATE FUNCTION aic_queries(rule_set text)
RETURNS TABLE (rule text, sql text)
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_queries IS 'The query that counts the violations of each rule, for EXPLAIN';

CREATE FUNCTION aic_ground(rule_set text, semantics text DEFAULT 'justified')
RETURNS TABLE (rule text, body text[], head text[])
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_ground IS 'The ground rules in reach of the violations';

CREATE FUNCTION aic_repairs(
    rule_set text, semantics text DEFAULT 'justified', max_repairs int DEFAULT 10
)
RETURNS SETOF jsonb
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_repairs IS 'Lists the cheapest repairs';

CREATE FUNCTION aic_actions(repair jsonb)
RETURNS TABLE (op text, "table" text, "row" jsonb, "set" jsonb, rule text, sql text)
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_actions IS 'A repair as a table, with the SQL of each action';

CREATE FUNCTION aic_apply(repair jsonb)
RETURNS aic_applied
LANGUAGE C VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_apply IS 'Checks a repair, applies it and logs it';

CREATE FUNCTION aic_apply_best(
    rule_set text, semantics text DEFAULT 'justified', skip_unrepairable boolean DEFAULT false
)
RETURNS aic_applied
LANGUAGE C VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_apply_best IS 'Finds the first repair, applies it and logs it';

CREATE FUNCTION aic_undo(log_id bigint)
RETURNS aic_applied
LANGUAGE C VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_undo IS 'Restores the rows that a logged repair changed';

CREATE FUNCTION aic_conflicts(
    rule_set text, semantics text DEFAULT 'justified', max_repairs int DEFAULT 10
)
RETURNS TABLE (conflict int, violations bigint, rules text[], repairs jsonb, problem text)
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_conflicts IS 'Lists the independent decisions with their repairs';

CREATE FUNCTION aic_count_repairs(rule_set text, semantics text DEFAULT 'justified')
RETURNS numeric
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_count_repairs IS 'Counts the repairs without listing them';

CREATE FUNCTION aic_check(repair jsonb)
RETURNS TABLE (semantics text, holds boolean, reason text)
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_check IS 'Says under which semantics a set of changes is a repair';

CREATE FUNCTION aic_explain(repair jsonb, format text DEFAULT 'text')
RETURNS SETOF text
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_explain IS 'Says why each action of a repair is there, as text, json or dot';

CREATE FUNCTION aic_certain("table" anyelement, rule_set text, semantics text DEFAULT 'justified')
RETURNS SETOF anyelement
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_certain IS 'The rows that a table has after every repair';

CREATE FUNCTION aic_possible(
    "table" anyelement, rule_set text, semantics text DEFAULT 'justified'
)
RETURNS SETOF anyelement
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_possible IS 'The rows that a table has after some repair';

CREATE FUNCTION aic_solve(
    facts text[], program text, semantics text DEFAULT 'justified', max_repairs int DEFAULT NULL
)
RETURNS SETOF text[]
LANGUAGE C STABLE PARALLEL SAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_solve IS 'The repairs of a propositional program';

CREATE FUNCTION aic_rewrite(program text, form text, atoms text[] DEFAULT '{}')
RETURNS text
LANGUAGE C IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_rewrite IS 'Transforms a propositional program';

CREATE FUNCTION aic_enforce(
    rule_set text, mode text, semantics text DEFAULT 'justified', on_tie text DEFAULT 'error',
    max_actions int DEFAULT 10000, validate boolean DEFAULT true
)
RETURNS void
LANGUAGE C VOLATILE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_enforce IS 'Repairs or rejects violations at every commit';
