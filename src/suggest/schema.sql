-- The tables of the schemas $1 that the current role may read, and those that their foreign keys
-- refer to, as one JSON value.
WITH RECURSIVE readable AS (
    SELECT c.oid, relname, relkind, relispartition, nspname, nspname = ANY ($1) AS asked
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind IN ('r', 'p', 'f') AND relpersistence <> 't'
      AND nspname NOT IN ('pg_catalog', 'information_schema', 'aic_private')
      AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
      AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = ('pg_class'::regclass, c.oid, 'e'))
), templates AS (
    -- An empty table that only lends its columns to others.
    SELECT inhparent AS oid FROM pg_inherits JOIN readable r ON r.oid = inhparent
    WHERE relkind = 'r' AND pg_relation_size(inhparent) = 0 AND EXISTS (
        SELECT FROM pg_attribute WHERE attrelid = inhrelid AND attnum > 0 AND NOT attisdropped AND attinhcount = 0)
), tables AS (
    -- Partitions and heirs are examined through their parent, since a set cannot name both.
    SELECT r.*, asked AND oid NOT IN (TABLE templates) AND NOT EXISTS (
        SELECT FROM pg_inherits JOIN readable p ON p.oid = inhparent
        WHERE inhrelid = r.oid AND p.asked AND p.oid NOT IN (TABLE templates)) AS examined
    FROM readable r
    WHERE asked OR oid IN (SELECT confrelid FROM pg_constraint JOIN readable c ON c.oid = conrelid WHERE c.asked)
), tree AS (
    SELECT oid AS root, oid FROM tables WHERE examined
    UNION
    SELECT root, inhrelid FROM tree JOIN pg_inherits ON inhparent = tree.oid
), sizes AS (
    SELECT root AS oid, count(*) > 1 AS has_parts,
           sum(pg_relation_size(oid))::int8 / current_setting('block_size')::int AS pages
    FROM tree GROUP BY root
), layers AS (
    -- Each column type, and under it the types that its domains and its array are made of.
    SELECT DISTINCT atttypid AS declared, atttypid AS oid, 0 AS arrays, false AS not_null
    FROM pg_attribute JOIN tables ON attrelid = tables.oid WHERE attnum > 0
    UNION ALL
    SELECT declared, CASE WHEN typtype = 'd' THEN typbasetype ELSE typelem END,
           arrays + (typtype <> 'd')::int, not_null OR typnotnull
    FROM layers JOIN pg_type t USING (oid) WHERE typtype = 'd' OR typinput = 'array_in'::regproc
), types AS (
    SELECT declared, arrays, not_null, format_type(oid, -1) AS base, typnamespace, CASE
        WHEN arrays > 1 THEN 'other'
        WHEN oid = ANY ('{int2,int4,int8,numeric}'::regtype[]) THEN 'number'
        WHEN typcategory = 'S' THEN 'text'
        WHEN oid = 'uuid'::regtype THEN 'uuid'
        WHEN arrays > 0 THEN 'other'
        WHEN oid = 'bool'::regtype THEN 'flag'
        WHEN oid = ANY ('{date,timestamp,timestamptz}'::regtype[]) THEN 'time'
        -- No operator takes a domain over an enum.
        WHEN typtype = 'e' AND oid = declared THEN 'label'
        ELSE 'other' END AS family
    FROM layers JOIN pg_type t USING (oid) WHERE typtype <> 'd' AND typinput <> 'array_in'::regproc
)
SELECT coalesce(json_agg(json_build_object(
    'oid', t.oid::int8, 'schema', nspname, 'name', relname, 'asked', asked, 'examined', examined,
    'is_foreign', relkind = 'f', 'has_parts', coalesce(has_parts, relkind = 'p'), 'pages', coalesce(pages, 0),
    'columns', ARRAY(
        SELECT json_build_object(
            'name', attname, 'number', attnum, 'family', coalesce(family, 'other'), 'base', coalesce(base, ''),
            'base_schema', coalesce((SELECT nspname FROM pg_namespace WHERE oid = typnamespace), 'pg_catalog'),
            'is_array', coalesce(arrays > 0, false), 'collation', nullif(nullif(attcollation::int8, 0), 100),
            'scale', CASE WHEN base <> 'numeric' THEN 0 WHEN atttypmod >= 4 THEN ((atttypmod - 4) & 2047 # 1024) - 1024 END,
            'not_null', attnotnull OR coalesce(not_null, false),
            'has_default', atthasdef OR attidentity <> '',
            'is_generated', attgenerated <> '' OR attidentity = 'a',
            'is_indexed', EXISTS (SELECT FROM pg_index WHERE indrelid = t.oid AND indkey[0] = attnum),
            'is_checked', EXISTS (
                SELECT FROM pg_constraint WHERE conrelid = t.oid AND contype = 'c' AND attnum = ANY (conkey)),
            'in_unique_expression', EXISTS (
                SELECT FROM pg_index JOIN pg_depend ON (classid, objid) = ('pg_class'::regclass, indexrelid)
                WHERE indrelid = t.oid AND indisunique AND (indexprs IS NOT NULL OR indpred IS NOT NULL)
                  AND (refclassid, refobjid, refobjsubid) = ('pg_class'::regclass, t.oid, attnum)))
        FROM pg_attribute LEFT JOIN types ON declared = atttypid
        WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
    'indexes', ARRAY(
        SELECT json_build_object(
            'name', i.relname, 'is_primary', indisprimary, 'is_valid', indisvalid,
            'nulls_equal', indnullsnotdistinct, 'numbers', (indkey::int2[])[0:indnkeyatts - 1],
            'predicate', CASE WHEN indpred IS NOT NULL THEN pg_get_expr(indpred, indrelid) END,
            'expressions', ARRAY(
                SELECT pg_get_indexdef(indexrelid, k + 1, false)
                    || coalesce(' COLLATE ' || nullif(indcollation[k], 0)::regcollation, '')
                FROM generate_series(0, indnkeyatts - 1) k WHERE NOT indisvalid ORDER BY k))
        FROM pg_index JOIN pg_class i ON i.oid = indexrelid
        WHERE indrelid = t.oid AND indisunique AND indislive ORDER BY NOT indisprimary, i.relname),
    'foreign_keys', ARRAY(
        SELECT json_build_object(
            'name', conname, 'is_valid', convalidated, 'parent', confrelid::int8,
            'numbers', conkey, 'parent_numbers', confkey,
            'cascades', confdeltype = 'c', 'restricts', confdeltype IN ('a', 'r'), 'is_full', confmatchtype = 'f')
        FROM pg_constraint c WHERE conrelid = t.oid AND contype = 'f' AND (conparentid = 0 OR examined AND relispartition)
        ORDER BY conname),
    'unvalidated_checks', ARRAY(
        SELECT json_build_object(
            'name', conname, 'numbers', coalesce(conkey, '{}'), 'is_inherited', NOT connoinherit,
            'expression', coalesce(pg_get_expr(conbin, conrelid), (
                SELECT format('num_nulls(%I) = 0', attname) FROM pg_attribute WHERE (attrelid, attnum) = (t.oid, conkey[1]))))
        FROM pg_constraint
        WHERE conrelid = t.oid AND contype IN ('c', 'n') AND NOT convalidated AND (coninhcount = 0 OR examined)
        ORDER BY conname)
) ORDER BY nspname, relname), '[]')::text
FROM tables t LEFT JOIN sizes USING (oid)
