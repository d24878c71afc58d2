CREATE FUNCTION aic_log_rows("table" anyelement, log_id bigint)
RETURNS SETOF anyelement
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_log_rows IS 'The old rows of a table in a log entry, typed';
