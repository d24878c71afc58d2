-- Side with a most common city of each postcode.
WITH winners AS MATERIALIZED (
    SELECT postcode, (SELECT mode() WITHIN GROUP (ORDER BY city)
                      FROM addresses a WHERE a.postcode = disputed.postcode) AS city
    FROM (SELECT postcode FROM addresses GROUP BY postcode HAVING min(city) < max(city)) disputed
)
UPDATE addresses a SET city = w.city
FROM winners w WHERE a.postcode = w.postcode AND a.city <> w.city;

-- Side with a most common region of each city.
WITH winners AS MATERIALIZED (
    SELECT city, (SELECT mode() WITHIN GROUP (ORDER BY region)
                      FROM addresses a WHERE a.city = disputed.city) AS region
    FROM (SELECT city FROM addresses GROUP BY city HAVING min(region) < max(region)) disputed
)
UPDATE addresses a SET region = w.region
FROM winners w WHERE a.city = w.city AND a.region <> w.region;
