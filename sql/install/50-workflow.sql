CREATE FUNCTION aic_suggest(schemas name[] DEFAULT NULL)
RETURNS TABLE (
    kind text, "table" regclass, columns name[], other regclass,
    violations bigint, confidence real, evidence text, rule text
)
LANGUAGE C STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION aic_suggest IS 'Suggests rules that the data nearly keeps, with the evidence';
