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
