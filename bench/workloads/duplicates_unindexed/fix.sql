DELETE FROM users u
USING (SELECT email, min(id) AS id FROM users GROUP BY email HAVING count(*) > 1) kept
WHERE u.email = kept.email AND u.id > kept.id;
