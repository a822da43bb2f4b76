-- The day's postings in euros, with each account's running balance.

SET spark.sql.sources.partitionOverwriteMode=dynamic;

CREATE OR REPLACE TEMPORARY VIEW current_accounts AS
SELECT account_id, holder, tier, opening_balance
FROM (
  SELECT
    *,
    ROW_NUMBER() OVER (PARTITION BY account_id ORDER BY valid_from DESC) AS version
  FROM account_versions
)
WHERE version = 1;

WITH booked AS (
  SELECT
    posting_id,
    account_id,
    posted_at,
    currency,
    reference,
    CASE direction WHEN 'debit' THEN -amount ELSE amount END AS signed_amount
  FROM postings
  WHERE dt = '${run_date}'
    AND status <> 'rejected'
),
converted AS (
  SELECT
    b.posting_id,
    b.account_id,
    b.posted_at,
    b.currency,
    b.reference,
    CAST(b.signed_amount * r.rate AS DECIMAL(14, 2)) AS euros
  FROM booked b
  JOIN exchange_rates r
    ON b.currency = r.currency
),
with_accounts AS (
  SELECT
    c.*,
    a.holder,
    a.tier,
    COALESCE(a.opening_balance, 0) AS opening_balance
  FROM converted c
  LEFT JOIN current_accounts a
    ON c.account_id = a.account_id
)
SELECT
  posting_id,
  account_id,
  holder,
  tier,
  posted_at,
  currency,
  reference,
  euros,
  opening_balance + SUM(euros) OVER (
    PARTITION BY account_id
    ORDER BY posted_at, posting_id
    ROWS UNBOUNDED PRECEDING
  ) AS balance
FROM with_accounts
