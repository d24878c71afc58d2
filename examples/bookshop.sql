-- A bookshop after some years with few constraints. It has no rules yet: aic_suggest finds them.

CREATE TABLE customers (id int PRIMARY KEY, name text NOT NULL, email text NOT NULL);
CREATE TABLE publishers (id int PRIMARY KEY, name text NOT NULL);
CREATE TABLE books (id int PRIMARY KEY, title text NOT NULL, publisher_id int);
CREATE TABLE orders (
    id int PRIMARY KEY,
    customer_id int NOT NULL REFERENCES customers,
    placed_on date,
    total numeric(8, 2)
);
CREATE TABLE order_lines (
    id int PRIMARY KEY,
    order_id int NOT NULL,
    book_id int NOT NULL,
    quantity int NOT NULL,
    price numeric(8, 2) NOT NULL
);

CREATE INDEX ON customers (lower(email));
CREATE INDEX ON books (publisher_id);
CREATE INDEX ON orders (customer_id);
CREATE INDEX ON order_lines (order_id);
CREATE INDEX ON order_lines (book_id);

INSERT INTO customers
SELECT i, 'Reader ' || i, 'reader' || i || '@example.com' FROM generate_series(1, 200) i;

INSERT INTO publishers SELECT i, 'Press ' || i FROM generate_series(1, 40) i;
INSERT INTO books SELECT i, 'Volume ' || i, 1 + i * 7 % 40 FROM generate_series(1, 150) i;

INSERT INTO orders
SELECT i, 1 + i * 37 % 199, date '2025-01-01' + i / 2 FROM generate_series(1, 600) i;

INSERT INTO order_lines
SELECT i, 1 + i * 7 % 600, 1 + i * 11 % 149, 1 + i % 7 / 3, 8.50 + i % 23
FROM generate_series(1, 1500) i;

UPDATE orders o SET total = (SELECT sum(quantity * price) FROM order_lines WHERE order_id = o.id);

-- What went wrong: a publisher and an order were erased, two customers signed up twice, lines were
-- imported for books that the shop never had, and some totals were edited.
DELETE FROM publishers WHERE id = 15;
DELETE FROM orders WHERE id = 77;
UPDATE customers SET email = 'Reader' || id - 100 || '@example.com' WHERE id IN (105, 142);
UPDATE order_lines SET book_id = book_id + 9000 WHERE id % 400 = 0;
UPDATE orders SET total = total + 10 WHERE id % 120 = 0;

-- Somebody tried to add a key, and had to leave it unvalidated.
ALTER TABLE order_lines ADD FOREIGN KEY (order_id) REFERENCES orders NOT VALID;
