-- The graph of the shop's dearer repair: `psql -XqAt -f explain.sql | dot -Tsvg > explain.svg`.

SELECT aic_explain(repair, 'dot')
FROM aic_repairs('orders_constraints') WITH ORDINALITY r(repair, number)
WHERE number = 2;
