-- All that may change with the relations $1, the objects named $2, and those of the catalogs $3 with
-- the OIDs $4: whatever depends on them. Of a table's ancestors, and of the tables $5, only
-- views are followed.
WITH RECURSIVE reached (class, object, is_whole) AS (
    SELECT 'pg_class'::regclass::oid, unnest($1::oid[]), true
    UNION ALL SELECT 'pg_class'::regclass::oid, unnest($5::oid[]), false
    UNION ALL SELECT class, object, true FROM unnest($3::oid[], $4::oid[]) given (class, object)
    UNION ALL SELECT tableoid, oid, true FROM pg_class WHERE relname = ANY ($2::name[])
    UNION ALL SELECT tableoid, oid, true FROM pg_proc WHERE proname = ANY ($2::name[])
    UNION ALL SELECT tableoid, oid, true FROM pg_type WHERE typname = ANY ($2::name[])
    UNION ALL SELECT tableoid, oid, true FROM pg_collation WHERE collname = ANY ($2::name[])
    UNION ALL SELECT tableoid, oid, true FROM pg_namespace WHERE nspname = ANY ($2::name[])
    UNION ALL SELECT tableoid, oid, true FROM pg_ts_config WHERE cfgname = ANY ($2::name[])
    UNION ALL SELECT tableoid, oid, true FROM pg_ts_dict WHERE dictname = ANY ($2::name[])
    UNION
    SELECT next.* FROM reached, LATERAL (
        SELECT CASE WHEN classid IN ('pg_rewrite'::regclass, 'pg_attrdef'::regclass) THEN 'pg_class'::regclass::oid
                    ELSE classid END,
               CASE classid
               WHEN 'pg_rewrite'::regclass THEN (SELECT ev_class FROM pg_rewrite WHERE oid = objid AND ev_type = '1')
               WHEN 'pg_attrdef'::regclass THEN (
                   SELECT adrelid FROM pg_attrdef d JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
                   WHERE d.oid = objid AND attgenerated <> '')
               ELSE objid END,
               true
        FROM pg_depend
        WHERE refclassid = class AND refobjid = object AND (is_whole OR classid = 'pg_rewrite'::regclass)
          AND classid NOT IN ('pg_constraint'::regclass, 'pg_trigger'::regclass)
        UNION ALL
        SELECT class, inhparent, false FROM pg_inherits WHERE class = 'pg_class'::regclass AND inhrelid = object
    ) next
)
SELECT to_json(ARRAY(
    SELECT json_build_object(
        'oid', object::int8,
        'is_unspelt', class IN ('pg_operator'::regclass, 'pg_cast'::regclass),
        'schema', CASE WHEN class = 'pg_class'::regclass THEN (
            SELECT nspname FROM pg_namespace WHERE oid = (SELECT relnamespace FROM pg_class WHERE oid = object)) END,
        'name', CASE class
            WHEN 'pg_class'::regclass THEN (SELECT relname FROM pg_class WHERE oid = object)
            WHEN 'pg_proc'::regclass THEN (SELECT proname FROM pg_proc WHERE oid = object)
            WHEN 'pg_type'::regclass THEN (
                SELECT typname FROM pg_type t WHERE oid = object AND NOT EXISTS (
                    SELECT FROM pg_class WHERE oid = typrelid AND relkind <> 'c'))
            WHEN 'pg_collation'::regclass THEN (SELECT collname FROM pg_collation WHERE oid = object)
            WHEN 'pg_namespace'::regclass THEN (SELECT nspname FROM pg_namespace WHERE oid = object)
            WHEN 'pg_ts_config'::regclass THEN (SELECT cfgname FROM pg_ts_config WHERE oid = object)
            WHEN 'pg_ts_dict'::regclass THEN (SELECT dictname FROM pg_ts_dict WHERE oid = object) END)
    FROM reached WHERE object IS NOT NULL))::text
