-- The members of all extensions but $1. A rule that cannot name a new type comes to an operator or
-- a cast of that type only through a domain or an implicit cast.
WITH members AS (
    SELECT classid, objid FROM pg_depend
    WHERE refclassid = 'pg_extension'::regclass AND deptype = 'e'
      AND refobjid = ANY (ARRAY(SELECT oid FROM pg_extension WHERE oid <> ALL ($1::oid[])))
), types AS (
    SELECT unnest(ARRAY[oid, typarray]) AS oid FROM pg_type
    WHERE oid IN (SELECT objid FROM members WHERE classid = 'pg_type'::regclass) AND typtype <> 'd'
)
SELECT to_json(ARRAY(
    SELECT json_build_object(
        'oid', objid::int8,
        'name', CASE classid
            WHEN 'pg_class'::regclass THEN (SELECT relname FROM pg_class WHERE oid = objid)
            WHEN 'pg_proc'::regclass THEN (SELECT proname FROM pg_proc WHERE oid = objid)
            WHEN 'pg_type'::regclass THEN (SELECT typname FROM pg_type WHERE oid = objid) END,
        'is_unspelt', CASE classid
            WHEN 'pg_operator'::regclass THEN (
                SELECT oprleft NOT IN (TABLE types) AND oprright NOT IN (TABLE types)
                FROM pg_operator WHERE oid = objid)
            WHEN 'pg_cast'::regclass THEN (
                SELECT castsource NOT IN (TABLE types) AND (castcontext = 'i' OR casttarget NOT IN (TABLE types))
                FROM pg_cast WHERE oid = objid)
            ELSE false END)
    FROM members))::text
