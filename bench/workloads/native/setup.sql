-- The orphans tables, repaired and given cascading keys. 1% of the customers asked to be erased.
\ir ../orphans/setup.sql
\ir ../orphans/fix.sql

ALTER TABLE customers ADD erase bool NOT NULL DEFAULT false;
UPDATE customers SET erase = true WHERE pg_temp.pick(100, id, 8) = 0;
ALTER TABLE orders ADD FOREIGN KEY (customer_id) REFERENCES customers ON DELETE CASCADE;
ALTER TABLE order_lines ADD FOREIGN KEY (order_id) REFERENCES orders ON DELETE CASCADE;
