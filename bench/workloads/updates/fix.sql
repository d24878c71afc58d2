UPDATE orders SET customer_id = NULL WHERE customer_id = ANY (ARRAY(
    SELECT customer_id FROM (SELECT DISTINCT customer_id FROM orders ORDER BY 1) o
    WHERE NOT EXISTS (SELECT FROM (SELECT id FROM customers ORDER BY 1) c WHERE id = customer_id)
));

UPDATE order_lines SET order_id = NULL WHERE order_id = ANY (ARRAY(
    SELECT order_id FROM (SELECT DISTINCT order_id FROM order_lines ORDER BY 1) l
    WHERE NOT EXISTS (SELECT FROM (SELECT id FROM orders ORDER BY 1) o WHERE id = order_id)
));
