\ir ../common.sql

CREATE TABLE nodes (id int NOT NULL, parent_id int, label text NOT NULL);

-- One chain, stored in no useful order, whose first node has the missing parent 0.
INSERT INTO nodes
SELECT pg_temp.scatter(pos) AS id, CASE pos WHEN 1 THEN 0 ELSE pg_temp.scatter(pos - 1) END,
       'node ' || pos
FROM generate_series(1, :rows) pos ORDER BY id;

ALTER TABLE nodes ADD PRIMARY KEY (id);
CREATE INDEX ON nodes (parent_id);
