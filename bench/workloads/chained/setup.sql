\ir ../common.sql

CREATE TABLE addresses (id int NOT NULL, postcode text NOT NULL, city text NOT NULL, region text NOT NULL);

-- A postcode has 50 addresses and a city 200. 0.5% misspell the city, and another 0.5% the region.
INSERT INTO addresses
SELECT pg_temp.scatter(pos) AS id, lpad((pos / 50)::text, 8, '0'),
       CASE pg_temp.pick(200, pos, 1) WHEN 0 THEN 'typo ' || pos ELSE 'city ' || pos / 200 END,
       CASE pg_temp.pick(200, pos, 1) WHEN 1 THEN 'typo ' || pos ELSE 'region ' || pos / 10000 END
FROM generate_series(0, :rows - 1) pos
ORDER BY id;

ALTER TABLE addresses ADD PRIMARY KEY (id);
CREATE INDEX ON addresses (postcode);
CREATE INDEX ON addresses (city);
