\ir ../orphans/setup.sql

-- A third of the orders lose their customer, and a third of the lines their order.
DELETE FROM customers WHERE pg_temp.pick(3, id, 8) = 0;
UPDATE order_lines SET order_id = order_id + :orders WHERE pg_temp.pick(3, order_id, 9) = 0;
VACUUM FULL customers, order_lines;
