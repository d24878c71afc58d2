DELETE FROM tokens WHERE ctid = ANY (ARRAY(
    SELECT t.ctid
    FROM (SELECT user_id FROM (SELECT user_id FROM tokens ORDER BY user_id) sorted
          GROUP BY user_id HAVING count(*) > 5) full_up,
         LATERAL (SELECT ctid FROM tokens WHERE user_id = full_up.user_id ORDER BY id DESC OFFSET 5) t
));
