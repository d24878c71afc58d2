\ir ../orphans/setup.sql
ALTER TABLE orders ALTER customer_id DROP NOT NULL;
ALTER TABLE order_lines ALTER order_id DROP NOT NULL;
