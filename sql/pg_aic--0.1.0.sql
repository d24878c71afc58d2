\echo Use "CREATE EXTENSION pg_aic" to load this file. \quit

-- No ordinary role may use this schema. They see their own rows through the views below.
CREATE SCHEMA aic_private;
COMMENT ON SCHEMA aic_private IS 'The tables and triggers behind pg_aic';

-- A row cannot depend on a role, so an empty function stands in: the rule sets and log entries
-- that name it belong to its owner. DROP ROLE, REASSIGN OWNED and pg_dump then just work.
CREATE SEQUENCE aic_private.anchor_numbers;

CREATE VIEW aic_private.anchors AS
SELECT proname AS anchor, proowner AS owner
FROM pg_catalog.pg_proc
WHERE pronamespace = 'aic_private'::regnamespace AND proname ~ '^rule_set_owner_\d+$';

CREATE TABLE aic_private.rule_sets (
    name text COLLATE "C" PRIMARY KEY,
    anchor name NOT NULL,
    search_path text[] NOT NULL,
    time_zone text NOT NULL,
    date_style text NOT NULL,
    costs text[] NOT NULL,
    mode text NOT NULL DEFAULT 'off' CHECK (mode IN ('off', 'repair', 'reject')),
    semantics text NOT NULL DEFAULT 'justified',
    on_tie text NOT NULL DEFAULT 'error' CHECK (on_tie IN ('error', 'first')),
    max_actions int DEFAULT 10000,
    validate boolean NOT NULL DEFAULT true,
    lc_monetary text NOT NULL
);

-- No foreign keys here: a parallel restore fills these tables in any order.
CREATE TABLE aic_private.rules (
    rule_set text COLLATE "C" NOT NULL,
    position int NOT NULL,
    name text NOT NULL,
    definition text NOT NULL,
    PRIMARY KEY (rule_set, position)
);

CREATE SEQUENCE aic_private.log_ids;

CREATE TABLE aic_private.log (
    id bigint PRIMARY KEY DEFAULT nextval('aic_private.log_ids'),
    rule_set text COLLATE "C" NOT NULL,
    anchor name NOT NULL,
    applied_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    applied_by name NOT NULL,
    at_commit boolean NOT NULL,
    semantics text,
    cost bigint NOT NULL,
    undoes bigint
);
CREATE INDEX ON aic_private.log (undoes) WHERE undoes IS NOT NULL;

CREATE TABLE aic_private.log_actions (
    log_id bigint NOT NULL,
    position int NOT NULL,
    op text NOT NULL,
    "table" text NOT NULL,
    rule text,
    old_row jsonb,
    new_row jsonb
);
CREATE INDEX ON aic_private.log_actions (log_id);

-- Its one row carries the deferred trigger that runs the check at commit.
CREATE TABLE aic_private.commit_hook ();
INSERT INTO aic_private.commit_hook DEFAULT VALUES;

SELECT pg_catalog.pg_extension_config_dump('aic_private.anchor_numbers', '');
SELECT pg_catalog.pg_extension_config_dump('aic_private.rule_sets', '');
SELECT pg_catalog.pg_extension_config_dump('aic_private.rules', '');
SELECT pg_catalog.pg_extension_config_dump('aic_private.log_ids', '');
SELECT pg_catalog.pg_extension_config_dump('aic_private.log', '');
SELECT pg_catalog.pg_extension_config_dump('aic_private.log_actions', '');

CREATE VIEW aic_rule_sets WITH (security_barrier) AS
SELECT name, owner::regrole, mode, semantics, on_tie, max_actions, validate, costs, search_path,
       time_zone, date_style, lc_monetary
FROM aic_private.rule_sets JOIN aic_private.anchors USING (anchor)
WHERE pg_has_role(owner, 'USAGE');

CREATE VIEW aic_rules WITH (security_barrier) AS
SELECT rule_set, position, name, definition
FROM aic_private.rules
WHERE rule_set IN (SELECT name FROM aic_rule_sets);

CREATE VIEW aic_log WITH (security_barrier) AS
SELECT id, rule_set, applied_at, applied_by, at_commit, semantics, cost, undoes
FROM aic_private.log
WHERE anchor IN (SELECT anchor FROM aic_private.anchors WHERE pg_has_role(owner, 'USAGE'));

CREATE VIEW aic_log_actions WITH (security_barrier) AS
SELECT log_id, position, op, "table", rule, old_row, new_row
FROM aic_private.log_actions
WHERE log_id IN (SELECT id FROM aic_log);

GRANT SELECT ON aic_rule_sets, aic_rules, aic_log, aic_log_actions TO PUBLIC;
GRANT DELETE ON aic_log TO PUBLIC;

COMMENT ON VIEW aic_rule_sets IS 'The rule sets that you may use, and how each is enforced';
COMMENT ON VIEW aic_rules IS 'The rules of the rule sets that you may use';
COMMENT ON VIEW aic_log IS 'Applied repairs and undos. DELETE prunes them with their actions';
COMMENT ON VIEW aic_log_actions IS 'The rows that each entry of aic_log changed';
COMMENT ON VIEW aic_private.anchors IS 'The functions whose owners own rule sets and log entries';
COMMENT ON TABLE aic_private.rule_sets IS 'All rule sets';
COMMENT ON TABLE aic_private.rules IS 'All rules, as text with qualified names';
COMMENT ON TABLE aic_private.log IS 'All applied repairs and undos';
COMMENT ON TABLE aic_private.log_actions IS 'The whole old and new rows of each log entry';
COMMENT ON TABLE aic_private.commit_hook IS 'Carries the trigger that checks rules at commit';
COMMENT ON SEQUENCE aic_private.anchor_numbers IS 'Numbers the functions of aic_private.anchors';
COMMENT ON SEQUENCE aic_private.log_ids IS 'Numbers the log entries';
CREATE FUNCTION aic_private.refuse_write() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE insufficient_privilege USING
        MESSAGE = format('%s cannot be changed with %s', TG_TABLE_NAME, TG_OP),
        HINT = 'Use aic_define, aic_enforce and aic_drop. Prune the log with DELETE FROM aic_log.';
END $$;
COMMENT ON FUNCTION aic_private.refuse_write IS 'Keeps the catalog views read-only';

CREATE TRIGGER refuse_write INSTEAD OF INSERT OR UPDATE OR DELETE ON aic_rule_sets
FOR EACH ROW EXECUTE FUNCTION aic_private.refuse_write();
CREATE TRIGGER refuse_write INSTEAD OF INSERT OR UPDATE OR DELETE ON aic_rules
FOR EACH ROW EXECUTE FUNCTION aic_private.refuse_write();
CREATE TRIGGER refuse_write INSTEAD OF INSERT OR UPDATE ON aic_log
FOR EACH ROW EXECUTE FUNCTION aic_private.refuse_write();
CREATE TRIGGER refuse_write INSTEAD OF INSERT OR UPDATE OR DELETE ON aic_log_actions
FOR EACH ROW EXECUTE FUNCTION aic_private.refuse_write();

CREATE FUNCTION aic_private.prune_actions() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM aic_private.log_actions WHERE log_id IN (SELECT id FROM pruned);
    RETURN NULL;
END $$;
COMMENT ON FUNCTION aic_private.prune_actions IS 'Deletes the actions of pruned log entries';

CREATE TRIGGER prune_actions AFTER DELETE ON aic_private.log REFERENCING OLD TABLE AS pruned
FOR EACH STATEMENT EXECUTE FUNCTION aic_private.prune_actions();

CREATE FUNCTION aic_private.catalog_changed() RETURNS trigger
LANGUAGE C AS 'MODULE_PATHNAME', 'aic_catalog_changed';
COMMENT ON FUNCTION aic_private.catalog_changed IS 'Makes every backend read the rule sets again';

CREATE TRIGGER catalog_changed AFTER INSERT OR UPDATE OR DELETE ON aic_private.rule_sets
FOR EACH STATEMENT EXECUTE FUNCTION aic_private.catalog_changed();
CREATE TRIGGER catalog_changed AFTER INSERT OR UPDATE OR DELETE ON aic_private.rules
FOR EACH STATEMENT EXECUTE FUNCTION aic_private.catalog_changed();
ALTER TABLE aic_private.rule_sets ENABLE ALWAYS TRIGGER catalog_changed;
ALTER TABLE aic_private.rules ENABLE ALWAYS TRIGGER catalog_changed;

CREATE FUNCTION aic_private.watch() RETURNS trigger
LANGUAGE C AS 'MODULE_PATHNAME', 'aic_watch';
COMMENT ON FUNCTION aic_private.watch IS 'Notes the rows that a statement changed, for the commit';

CREATE FUNCTION aic_private.check_commit() RETURNS trigger
LANGUAGE C AS 'MODULE_PATHNAME', 'aic_check_commit';
COMMENT ON FUNCTION aic_private.check_commit IS 'Checks and repairs the enforced rule sets';

CREATE CONSTRAINT TRIGGER aic_enforcement AFTER INSERT ON aic_private.commit_hook
DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION aic_private.check_commit();
ALTER TABLE aic_private.commit_hook ENABLE ALWAYS TRIGGER aic_enforcement;

CREATE FUNCTION aic_private.before_ddl() RETURNS event_trigger
LANGUAGE C AS 'MODULE_PATHNAME', 'aic_before_ddl';
COMMENT ON FUNCTION aic_private.before_ddl IS 'Notes what the names in rules mean before a schema change';

CREATE FUNCTION aic_private.after_ddl() RETURNS event_trigger
LANGUAGE C AS 'MODULE_PATHNAME', 'aic_after_ddl';
COMMENT ON FUNCTION aic_private.after_ddl IS 'Makes rules follow a schema change, or refuses it';

CREATE EVENT TRIGGER aic_before_ddl ON ddl_command_start EXECUTE FUNCTION aic_private.before_ddl();
CREATE EVENT TRIGGER aic_after_ddl ON ddl_command_end EXECUTE FUNCTION aic_private.after_ddl();
ALTER EVENT TRIGGER aic_before_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER aic_after_ddl ENABLE ALWAYS;

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA aic_private FROM PUBLIC;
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
