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

-- A table's triggers are made as its owner, and the database's owner can restore rule sets.
GRANT EXECUTE ON FUNCTION aic_private.watch, aic_private.rows_for, aic_private.lacks_triggers TO PUBLIC;
GRANT EXECUTE ON FUNCTION aic_private.rule_set TO pg_database_owner;

DO $$ BEGIN
    IF EXISTS (SELECT FROM pg_catalog.pg_publication WHERE puballtables) THEN
        RAISE WARNING 'a publication of all tables now includes the tables of pg_aic''s log' USING
            DETAIL = 'A subscriber that lacks the extension will stop at them.',
            HINT = 'Create the extension on each subscriber too.';
    END IF;
END $$;
