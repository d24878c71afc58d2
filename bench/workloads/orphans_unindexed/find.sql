SELECT 'order_has_customer', id FROM orders o
WHERE NOT EXISTS (SELECT FROM customers WHERE id = o.customer_id)
UNION ALL
SELECT 'line_has_order', id FROM order_lines l
WHERE NOT EXISTS (SELECT FROM orders WHERE id = l.order_id);
