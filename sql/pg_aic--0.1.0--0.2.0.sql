\echo Use "ALTER EXTENSION pg_aic UPDATE" to load this file. \quit

ALTER TABLE aic_private.log ADD orphans bigint, ADD owned_by name;
ALTER TABLE aic_private.log_actions ADD stamped text[], ADD PRIMARY KEY (log_id, position);
DROP INDEX aic_private.log_actions_log_id_idx;

DROP TRIGGER catalog_changed ON aic_private.rule_sets;
DROP TRIGGER catalog_changed ON aic_private.rules;
DROP FUNCTION aic_private.catalog_changed;

-- Only leaving the extension takes a relation out of its dumps.
ALTER EXTENSION pg_aic DROP SEQUENCE aic_private.anchor_numbers;
ALTER EXTENSION pg_aic ADD SEQUENCE aic_private.anchor_numbers;
ALTER EXTENSION pg_aic DROP TABLE aic_private.rule_sets;
ALTER EXTENSION pg_aic ADD TABLE aic_private.rule_sets;
ALTER EXTENSION pg_aic DROP TABLE aic_private.rules;
ALTER EXTENSION pg_aic ADD TABLE aic_private.rules;
ALTER EXTENSION pg_aic DROP TABLE aic_private.log;
ALTER EXTENSION pg_aic ADD TABLE aic_private.log;
ALTER EXTENSION pg_aic DROP TABLE aic_private.log_actions;
ALTER EXTENSION pg_aic ADD TABLE aic_private.log_actions;

-- A rule set is a view in its tables' schema, with a trigger whose argument is its definition.
-- OFFSET 0 keeps other conditions from reading the arguments of other triggers.
CREATE FUNCTION aic_private.rule_set() RETURNS trigger
LANGUAGE C AS 'MODULE_PATHNAME', 'aic_rule_set';

CREATE VIEW aic_private.definitions AS
SELECT relname AS anchor, relowner AS owner,
       convert_from(rtrim(tgargs, decode('00', 'hex')), getdatabaseencoding()) AS definition
FROM pg_catalog.pg_trigger JOIN pg_catalog.pg_class c ON c.oid = tgrelid
WHERE tgfoid = 'aic_private.rule_set()'::regprocedure
OFFSET 0;

CREATE OR REPLACE VIEW aic_private.anchors AS
SELECT proname AS anchor, proowner AS owner
FROM pg_catalog.pg_proc
WHERE pronamespace = 'aic_private'::regnamespace AND proname ~ '^rule_set_owner_[0-9]+$'
UNION ALL
SELECT anchor, owner FROM aic_private.definitions;

CREATE FUNCTION aic_private.lacks_triggers(rule_set text) RETURNS boolean
LANGUAGE C STABLE AS 'MODULE_PATHNAME', 'aic_lacks_triggers';
COMMENT ON FUNCTION aic_private.lacks_triggers IS 'Whether a partial restore has left a rule set unwatched';

CREATE OR REPLACE VIEW aic_rule_sets WITH (security_barrier) AS
SELECT name COLLATE "C" AS name, owner::regrole,
       CASE WHEN mode = 'off' OR suspended THEN 'off'
            WHEN aic_private.lacks_triggers(name) THEN 'off' ELSE mode END AS mode,
       semantics, on_tie, max_actions, validate, costs, search_path,
       settings ->> 'TimeZone' AS time_zone, settings ->> 'DateStyle' AS date_style,
       settings ->> 'lc_monetary' AS lc_monetary
FROM aic_private.definitions, jsonb_to_record(definition::jsonb) AS d (
    name text, mode text, suspended boolean, semantics text, on_tie text, max_actions int,
    validate boolean, costs text[], search_path text[], settings jsonb)
WHERE pg_has_role(owner, 'USAGE');

CREATE OR REPLACE VIEW aic_rules WITH (security_barrier) AS
SELECT d.name COLLATE "C" AS rule_set, position::int, rule ->> 'name' AS name,
       rule ->> 'definition' AS definition
FROM aic_private.definitions, jsonb_to_record(definition::jsonb) AS d (name text, rules jsonb),
     jsonb_array_elements(rules) WITH ORDINALITY AS r (rule, position)
WHERE pg_has_role(owner, 'USAGE');

-- pg_dump needs the right to read each table that it dumps, and the log is private. So it dumps
-- two tables that stay empty, with a condition that adds the entries which its role may see.
-- Their triggers put restored rows into the log.
CREATE TABLE aic_private.dumped_log (LIKE aic_private.log, owner name, CHECK (false));
CREATE TABLE aic_private.dumped_log_actions (LIKE aic_private.log_actions, CHECK (false));

CREATE VIEW aic_private.readable_log WITH (security_barrier) AS
SELECT log.*, rolname AS owner
FROM aic_private.log LEFT JOIN aic_private.anchors USING (anchor)
LEFT JOIN pg_catalog.pg_roles r ON r.oid = anchors.owner
WHERE pg_has_role(anchors.owner, 'USAGE') OR has_table_privilege('aic_private.log', 'SELECT');

CREATE VIEW aic_private.readable_log_actions WITH (security_barrier) AS
SELECT * FROM aic_private.log_actions WHERE log_id IN (SELECT id FROM aic_private.readable_log);

-- pg_dump forbids itself to read views, lest one has taken a table's place. These two are ours.
CREATE FUNCTION aic_private.rows_for(dumped anyelement) RETURNS SETOF anyelement
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    guard text := 'restrict_nonsystem_relation_kind';
    previous text := current_setting(guard, true);
BEGIN
    PERFORM set_config(guard, '', true) WHERE previous <> '';
    IF pg_typeof(dumped) = 'aic_private.dumped_log'::regtype THEN
        RETURN QUERY TABLE aic_private.readable_log;
    ELSE
        RETURN QUERY TABLE aic_private.readable_log_actions;
    END IF;
    PERFORM set_config(guard, previous, true) WHERE previous <> '';
END $$;

SELECT pg_catalog.pg_extension_config_dump('aic_private.dumped_log',
    'UNION ALL SELECT * FROM aic_private.rows_for(NULL::aic_private.dumped_log)');
SELECT pg_catalog.pg_extension_config_dump('aic_private.dumped_log_actions',
    'UNION ALL SELECT * FROM aic_private.rows_for(NULL::aic_private.dumped_log_actions)');

GRANT USAGE ON SCHEMA aic_private TO PUBLIC;
GRANT SELECT ON aic_private.dumped_log, aic_private.dumped_log_actions, aic_private.readable_log,
    aic_private.readable_log_actions, aic_private.log_ids TO PUBLIC;
GRANT INSERT ON aic_private.dumped_log, aic_private.dumped_log_actions TO pg_database_owner;
GRANT UPDATE ON aic_private.log_ids TO pg_database_owner;

COMMENT ON FUNCTION aic_private.rule_set IS 'Marks the trigger that holds a rule set';
COMMENT ON FUNCTION aic_private.rows_for IS 'The rows that a dump shows as those of a table';
COMMENT ON VIEW aic_private.definitions IS 'All rule sets, as JSON';
COMMENT ON VIEW aic_private.anchors IS 'The views and functions whose owners own log entries';
COMMENT ON VIEW aic_private.readable_log IS 'The log entries that you may dump';
COMMENT ON VIEW aic_private.readable_log_actions IS 'The actions of the log entries that you may dump';
COMMENT ON TABLE aic_private.dumped_log IS 'Stands for the log in dumps';
COMMENT ON TABLE aic_private.dumped_log_actions IS 'Stands for the actions of the log in dumps';
COMMENT ON TABLE aic_private.rule_sets IS 'Takes the rule sets of a dump of version 0.1.0';
COMMENT ON TABLE aic_private.rules IS 'Takes the rules of a dump of version 0.1.0';
COMMENT ON SEQUENCE aic_private.anchor_numbers IS 'Is set by dumps of version 0.1.0';

CREATE FUNCTION aic_private.anchor_of(owner oid) RETURNS text
LANGUAGE C AS 'MODULE_PATHNAME', 'aic_anchor_of';
COMMENT ON FUNCTION aic_private.anchor_of IS 'Finds or makes a function that stands for a role in the log';

-- A set's view is restored before the log, and its definition after it.
CREATE FUNCTION aic_private.owner_of(anchor name) RETURNS oid
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(
        (SELECT proowner FROM pg_proc WHERE proname = $1 AND pronamespace = 'aic_private'::regnamespace),
        (SELECT relowner FROM pg_class c WHERE relname = $1 AND relkind = 'v' AND relpersistence = 'p'
         ORDER BY EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid
                          AND tgfoid = 'aic_private.rule_set()'::regprocedure) DESC LIMIT 1))
$$;
COMMENT ON FUNCTION aic_private.owner_of IS 'The owner of an anchor, also while it is being restored';

CREATE FUNCTION aic_private.restore_entry() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    owner oid := aic_private.owner_of(NEW.anchor);
    dumped oid := (SELECT oid FROM pg_roles WHERE rolname = NEW.owner);
    restorer oid := (SELECT oid FROM pg_roles
                     WHERE rolname = coalesce(nullif(current_setting('role'), 'none'), session_user));
BEGIN
    -- Another role may have a set of that name here.
    IF (owner IN (dumped, restorer)) IS NOT TRUE THEN
        owner := CASE WHEN pg_has_role(session_user, dumped, 'MEMBER') THEN dumped ELSE restorer END;
        NEW.anchor := aic_private.anchor_of(owner);
    END IF;
    IF NOT pg_has_role(session_user, owner, 'MEMBER') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied to restore the log entries of role %s', owner::regrole);
    END IF;
    INSERT INTO aic_private.log
    SELECT NEW.id, NEW.rule_set, NEW.anchor, NEW.applied_at, NEW.applied_by, NEW.at_commit,
           NEW.semantics, NEW.cost, NEW.undoes, NEW.orphans, pg_get_userbyid(owner)
    WHERE NOT EXISTS (SELECT FROM aic_private.log WHERE (id, applied_at) = (NEW.id, NEW.applied_at));
    RETURN NULL;
END $$;
COMMENT ON FUNCTION aic_private.restore_entry IS 'Puts a restored entry into the log';

CREATE FUNCTION aic_private.restore_action() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- A superuser's parallel restore may bring an action before its entry.
    IF NOT has_table_privilege(session_user, 'aic_private.log_actions', 'INSERT') THEN
        PERFORM FROM aic_private.log
        WHERE id = NEW.log_id AND pg_has_role(session_user, aic_private.owner_of(anchor), 'MEMBER');
        IF NOT FOUND THEN
            RAISE insufficient_privilege USING
                MESSAGE = format('permission denied to restore the actions of log entry %s', NEW.log_id);
        END IF;
    END IF;
    INSERT INTO aic_private.log_actions SELECT NEW.*
    WHERE NOT EXISTS (SELECT FROM aic_private.log_actions a
                      WHERE (log_id, position) = (NEW.log_id, NEW.position) AND a::text = NEW::text);
    RETURN NULL;
END $$;
COMMENT ON FUNCTION aic_private.restore_action IS 'Puts a restored action into the log';

-- Logical replication brings neither a sequence's value nor an anchor.
CREATE FUNCTION aic_private.replicate_entry() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    owner oid := (SELECT oid FROM pg_roles WHERE rolname IN (NEW.owned_by, session_user)
                  ORDER BY rolname = session_user LIMIT 1);
BEGIN
    PERFORM setval('aic_private.log_ids', NEW.id) FROM aic_private.log_ids WHERE last_value <= NEW.id;
    IF aic_private.owner_of(NEW.anchor) IS DISTINCT FROM owner THEN
        NEW.anchor := aic_private.anchor_of(owner);
    END IF;
    RETURN NEW;
END $$;
COMMENT ON FUNCTION aic_private.replicate_entry IS 'Makes room for a log entry of a publisher';

CREATE FUNCTION aic_private.restore_sets() RETURNS trigger
LANGUAGE C AS 'MODULE_PATHNAME', 'aic_restore_sets';
COMMENT ON FUNCTION aic_private.restore_sets IS 'Turns the rows of version 0.1.0 into rule sets';

CREATE TRIGGER restore BEFORE INSERT ON aic_private.dumped_log
FOR EACH ROW EXECUTE FUNCTION aic_private.restore_entry();
CREATE TRIGGER restore BEFORE INSERT ON aic_private.dumped_log_actions
FOR EACH ROW EXECUTE FUNCTION aic_private.restore_action();
CREATE TRIGGER restore AFTER INSERT OR UPDATE ON aic_private.rule_sets
FOR EACH STATEMENT EXECUTE FUNCTION aic_private.restore_sets();
CREATE TRIGGER restore AFTER INSERT OR UPDATE ON aic_private.rules
FOR EACH STATEMENT EXECUTE FUNCTION aic_private.restore_sets();
CREATE TRIGGER replicate BEFORE INSERT OR UPDATE ON aic_private.log
FOR EACH ROW EXECUTE FUNCTION aic_private.replicate_entry();
ALTER TABLE aic_private.dumped_log ENABLE ALWAYS TRIGGER restore;
ALTER TABLE aic_private.dumped_log_actions ENABLE ALWAYS TRIGGER restore;
ALTER TABLE aic_private.rule_sets ENABLE ALWAYS TRIGGER restore;
ALTER TABLE aic_private.rules ENABLE ALWAYS TRIGGER restore;
ALTER TABLE aic_private.log ENABLE REPLICA TRIGGER replicate;

REVOKE ALL ON FUNCTION aic_private.rule_set, aic_private.anchor_of, aic_private.owner_of,
    aic_private.restore_entry, aic_private.restore_action, aic_private.replicate_entry,
    aic_private.restore_sets, aic_private.rows_for, aic_private.lacks_triggers FROM PUBLIC;

-- A table's triggers are made as its owner, and the database's owner can restore rule sets.
GRANT EXECUTE ON FUNCTION aic_private.watch, aic_private.rows_for, aic_private.lacks_triggers TO PUBLIC;
GRANT EXECUTE ON FUNCTION aic_private.rule_set TO pg_database_owner;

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

-- This fires the trigger that turns the rows into rule sets.
UPDATE aic_private.rule_sets SET name = name;

CREATE FUNCTION aic_log_rows("table" anyelement, log_id bigint)
RETURNS SETOF anyelement
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_log_rows IS 'The old rows of a table in a log entry, typed';

CREATE FUNCTION aic_script(repair jsonb)
RETURNS text
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_script IS 'A repair as one DO statement, for a server without pg_aic';

CREATE PROCEDURE aic_apply_batches(
    rule_set text, semantics text DEFAULT 'justified', batch_size int DEFAULT 1000,
    pause interval DEFAULT '0', skip_unrepairable boolean DEFAULT false
)
LANGUAGE C AS 'MODULE_PATHNAME';
COMMENT ON PROCEDURE aic_apply_batches IS 'Repairs live tables under row locks, and commits after each batch';

CREATE FUNCTION aic_import_schema(schema regnamespace)
RETURNS text
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_import_schema IS 'Rule text for the constraints of all tables of a schema';

CREATE FUNCTION aic_suggest(schemas name[] DEFAULT NULL)
RETURNS TABLE (
    kind text, "table" regclass, columns name[], other regclass,
    violations bigint, confidence real, evidence text, rule text
)
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_suggest IS 'Suggests rules that the data nearly keeps, with the evidence';

CREATE FUNCTION aic_report(
    rule_set text DEFAULT NULL, format text DEFAULT 'text', samples int DEFAULT 5,
    semantics text DEFAULT 'justified'
)
RETURNS text
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_report IS 'The violations and their cheapest repair, as text, json or html';

CREATE FUNCTION aic_assert(rule_set text DEFAULT NULL, max_violations bigint DEFAULT 0)
RETURNS void
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_assert IS 'Fails if a rule has too many violations, or if there is no set to see';
