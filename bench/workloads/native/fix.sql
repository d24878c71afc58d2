DELETE FROM customers WHERE erase;
