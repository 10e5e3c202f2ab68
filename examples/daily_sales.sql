-- Each night, load the day before into its partition and write a report on all days.
-- A night that runs twice replaces its own rows.
JOB daily_sales SCHEDULE '0 2 * * *' TIMEZONE 'Europe/Berlin';

CREATE TABLE IF NOT EXISTS daily (region VARCHAR, total DECIMAL(12,2)) PARTITIONED BY (day DATE);

INSERT OVERWRITE daily PARTITION (day = $scheduled::DATE - 1)
SELECT region, total FROM '/raw/daily/%-1F/*.csv';

COPY (SELECT day, region, sum(total) AS total FROM daily GROUP BY ALL ORDER BY ALL) TO '/reports/daily.csv';
