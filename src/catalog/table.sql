-- What the grounder must know of the table $1 and its partitions, as one JSON value.
-- Unless $2, it leaves out all that would lock a table: expressions, indexes and constraints.
WITH RECURSIVE tree AS (
    SELECT $1::oid AS oid, 0 AS level
    UNION ALL
    SELECT inhrelid, level + 1 FROM tree JOIN pg_inherits ON inhparent = tree.oid
), members AS (
    SELECT c.*, level FROM tree JOIN pg_class c USING (oid) WHERE level = 0 OR relispartition
), constraints AS (
    SELECT c.* FROM pg_constraint c
    WHERE $2 AND contype IN ('c', 'f') AND conparentid = 0
      AND (conrelid = ANY (ARRAY(SELECT oid FROM members)) OR confrelid = ANY (ARRAY(SELECT oid FROM members)))
      AND coalesce(to_jsonb(c) -> 'conenforced', 'true') = 'true'
      AND coalesce(to_jsonb(c) -> 'conperiod', 'false') = 'false'
)
SELECT json_build_object(
    'columns', ARRAY(
        SELECT json_build_object(
            'name', attname, 'number', attnum, 'ty', atttypid::int8, 'modifier', atttypmod,
            'collation', attcollation::int8, 'not_null', attnotnull OR typnotnull,
            'identity', attidentity, 'generated', attgenerated,
            'default', CASE WHEN $2 THEN coalesce(pg_get_expr(adbin, adrelid), pg_get_expr(typdefaultbin, 0)) END)
        FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
        LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
        WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
    'key', ARRAY(
        SELECT attnum FROM pg_index, unnest(indkey::int2[]) WITH ORDINALITY k (attnum, n)
        WHERE indrelid = $1 AND indisprimary AND indisvalid AND NOT indisexclusion AND n <= indnkeyatts ORDER BY n),
    'heirs', ARRAY(SELECT oid::int8 FROM tree EXCEPT SELECT oid::int8 FROM members),
    'has_outside_parent', EXISTS (
        SELECT FROM tree JOIN pg_inherits ON inhrelid = tree.oid WHERE inhparent NOT IN (SELECT oid FROM tree)),
    'has_triggers', EXISTS (
        SELECT FROM tree JOIN pg_trigger ON tgrelid = tree.oid
        WHERE NOT tgisinternal AND tgfoid NOT IN (
            SELECT p.oid FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
            WHERE (nspname, proname) = ('aic_private', 'watch'))),
    'is_foreign', EXISTS (SELECT FROM tree JOIN pg_class USING (oid) WHERE relkind = 'f'),
    'relations', ARRAY(
        SELECT json_build_object(
            'oid', m.oid::int8, 'kind', relkind, 'temporary', relpersistence = 't',
            'bound', CASE WHEN $2 AND relispartition THEN coalesce(pg_get_partition_constraintdef(m.oid), 'true') END,
            'indexes', ARRAY(
                SELECT json_build_object(
                    'oid', indexrelid::int8, 'ordered', amname = 'btree' AND indpred IS NULL,
                    'ascending', indoption[0] & 1 = 0, 'unique', indisunique AND indimmediate,
                    'columns', ARRAY(
                        SELECT json_build_object(
                            'name', (SELECT attname FROM pg_attribute WHERE attrelid = m.oid AND attnum = indkey[k]),
                            'family', (SELECT opcfamily::int8 FROM pg_opclass WHERE oid = indclass[k]),
                            'collation', indcollation[k]::int8)
                        FROM generate_series(0, indnkeyatts - 1) k ORDER BY k))
                FROM pg_index JOIN pg_class i ON i.oid = indexrelid JOIN pg_am am ON am.oid = i.relam
                WHERE $2 AND indrelid = m.oid AND indisvalid ORDER BY indnatts, indexrelid))
        FROM members m ORDER BY level, m.oid),
    'uniques', ARRAY(
        SELECT json_build_object(
            'name', i.relname, 'relation', indrelid::int8, 'predicate', pg_get_expr(indpred, indrelid),
            'nulls_equal', indnullsnotdistinct, 'deferrable', NOT indimmediate,
            'keys', ARRAY(
                SELECT json_build_object(
                    'expression', pg_get_indexdef(indexrelid, k + 1, false), 'collation', indcollation[k]::int8,
                    'operator', ARRAY[nspname, oprname])
                FROM generate_series(0, indnkeyatts - 1) k, pg_operator o, pg_namespace n
                WHERE n.oid = oprnamespace AND o.oid = coalesce(conexclop[k + 1], (
                    SELECT amopopr FROM pg_opclass JOIN pg_amop ON amopfamily = opcfamily
                    WHERE pg_opclass.oid = indclass[k] AND (amoplefttype, amoprighttype, amopstrategy) = (opcintype, opcintype, 3)))
                ORDER BY k))
        FROM members m JOIN pg_index ON indrelid = m.oid JOIN pg_class i ON i.oid = indexrelid
        LEFT JOIN pg_constraint ON (conrelid, conindid) = (indrelid, indexrelid) AND conexclop IS NOT NULL
        WHERE $2 AND (indisunique OR indisexclusion) AND indisready AND NOT i.relispartition ORDER BY i.relname),
    'checks', ARRAY(
        SELECT json_build_object('name', name, 'relation', relation::int8, 'expression', expression, 'valid', valid)
        FROM (
            SELECT conname::text, conrelid, pg_get_expr(conbin, conrelid), convalidated
            FROM constraints WHERE contype = 'c' AND (conrelid = $1 OR coninhcount = 0)
            UNION ALL
            SELECT format('%s_%s_not_null', relname, a.attname), m.oid, format('num_nulls(%I) = 0', a.attname), true
            FROM members m JOIN pg_attribute a ON a.attrelid = m.oid AND a.attnum > 0 AND a.attnotnull
            JOIN pg_attribute root ON root.attrelid = $1 AND root.attname = a.attname AND NOT root.attnotnull
            WHERE $2
        ) checks (name, relation, expression, valid) ORDER BY name),
    'foreign_keys', ARRAY(
        SELECT json_build_object(
            'oid', c.oid::int8, 'name', conname, 'child', conrelid::int8, 'parent', confrelid::int8,
            'on_delete', confdeltype, 'on_update', confupdtype, 'full', confmatchtype = 'f',
            'columns', ARRAY(
                SELECT json_build_object(
                    'child', child.attname, 'parent', parent.attname, 'collation', parent.attcollation::int8,
                    'operator', ARRAY[nspname, oprname], 'cleared', coalesce(conkey[k] = ANY (confdelsetcols), true))
                FROM generate_subscripts(conkey, 1) k, pg_attribute child, pg_attribute parent, pg_operator o, pg_namespace n
                WHERE (child.attrelid, child.attnum) = (conrelid, conkey[k])
                  AND (parent.attrelid, parent.attnum) = (confrelid, confkey[k])
                  AND o.oid = conpfeqop[k] AND n.oid = oprnamespace
                ORDER BY k))
        FROM constraints c WHERE contype = 'f' ORDER BY conname, c.oid)
)::text
