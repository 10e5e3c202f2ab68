-- fallow job run examples/top_regions.sql --param least=100
JOB top_regions PARAMETERS (folder = 'sales', least = 0);

SELECT region, sum(total) AS total
FROM '/raw/${folder}/*.csv'
GROUP BY region
HAVING sum(total) >= $least
ORDER BY total DESC;
