SELECT ARRAY(SELECT id FROM addresses a WHERE a.postcode = disputed.postcode)
FROM (SELECT postcode FROM addresses GROUP BY postcode HAVING min(city) < max(city)) disputed
UNION ALL
SELECT ARRAY(SELECT id FROM addresses a WHERE a.city = disputed.city)
FROM (SELECT city FROM addresses GROUP BY city HAVING min(region) < max(region)) disputed;
