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
