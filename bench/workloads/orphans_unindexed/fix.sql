INSERT INTO customers (id, name)
SELECT DISTINCT customer_id, 'unknown' FROM orders o
WHERE NOT EXISTS (SELECT FROM customers WHERE id = o.customer_id);

DELETE FROM order_lines l WHERE NOT EXISTS (SELECT FROM orders WHERE id = l.order_id);
