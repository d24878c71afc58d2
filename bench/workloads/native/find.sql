WITH c AS (SELECT id FROM customers WHERE erase),
     o AS (SELECT id FROM orders WHERE customer_id = ANY (ARRAY(TABLE c)))
SELECT 'customers', id FROM c
UNION ALL
SELECT 'orders', id FROM o
UNION ALL
SELECT 'order_lines', id FROM order_lines WHERE order_id = ANY (ARRAY(TABLE o));
