SELECT id FROM users WHERE email IN (SELECT email FROM users GROUP BY email HAVING count(*) > 1);
