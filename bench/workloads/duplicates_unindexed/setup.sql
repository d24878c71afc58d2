\ir ../duplicates/setup.sql
DROP INDEX users_email_idx;
