-- A small tea shop after a careless import, and the rules that its data should keep.

CREATE EXTENSION IF NOT EXISTS pg_aic;

CREATE TABLE customers (id int PRIMARY KEY, name text NOT NULL, email text);
CREATE TABLE orders (id int PRIMARY KEY, customer_id int NOT NULL, total numeric(8, 2) NOT NULL);
CREATE TABLE order_lines (
    id int PRIMARY KEY,
    order_id int NOT NULL,
    product text NOT NULL,
    quantity int NOT NULL
);

INSERT INTO customers VALUES
    (1, 'Corner Cafe', 'cafe@example.com'),
    (2, 'Harbour Hotel', 'hotel@example.com'),
    (3, 'Town Library', 'library@example.com'),
    (4, 'Corner Cafe (again)', 'cafe@example.com');  -- a duplicate

INSERT INTO orders VALUES
    (101, 1, 24.00),
    (102, 2, 90.50),
    (103, 3, 12.00),
    (104, 9, 45.00);  -- there is no customer 9

INSERT INTO order_lines VALUES
    (1, 101, 'Assam', 2),
    (2, 102, 'Sencha', 5),
    (3, 102, 'Teapot', 1),
    (4, 103, 'Rooibos', 1),
    (5, 104, 'Oolong', 2),
    (6, 104, 'Strainer', 1),
    (7, 999, 'Earl Grey', 3);  -- there is no order 999

-- Left of => is what must not be. Right of it are the changes that may end that.
SELECT aic_define('orders_constraints', $$
    order_has_customer: orders o, NOT customers(id = o.customer_id)
        => DELETE o | INSERT customers(name = 'unknown');

    line_has_order: order_lines l, NOT orders(id = l.order_id)
        => DELETE l;

    one_email: customers a, customers(email = a.email) b WHERE a.id < b.id
        => DELETE b;
$$);
