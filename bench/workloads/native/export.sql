SELECT format('erase(%s).', id) FROM customers WHERE erase;
SELECT format('order(%s,%s).', id, customer_id) FROM orders;
SELECT format('line(%s,%s).', id, order_id) FROM order_lines;
