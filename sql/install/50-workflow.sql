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
