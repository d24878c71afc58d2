\ir ../orphans/setup.sql
DROP INDEX orders_customer_id_idx, order_lines_order_id_idx;
