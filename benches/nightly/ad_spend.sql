-- Each impression with the price that its placement had on that day.
-- The prices are a daily snapshot, so the join is on the date and the placement.

with served as (
  select
    impression_id,
    placement_id,
    advertiser_id,
    served_at,
    was_clicked,
    user_agent,
    dt
  from impressions
  where dt = date '${run_date}'
    and not is_test
),

prices as (
  select
    dt,
    placement_id,
    publisher,
    price_per_thousand,
    price_per_click
  from placement_prices
  where dt = date '${run_date}'
),

priced as (
  select
    served.impression_id,
    served.placement_id,
    served.advertiser_id,
    served.served_at,
    served.was_clicked,
    served.user_agent,
    prices.publisher,
    prices.price_per_thousand / 1000 + if(served.was_clicked, prices.price_per_click, 0) as cost
  from served
  join prices
    on served.dt = prices.dt
    and served.placement_id = prices.placement_id
),

billed as (
  select
    priced.*,
    advertisers.name as advertiser,
    priced.cost * (1 - advertisers.discount) as billed_cost
  from priced
  join advertisers
    on priced.advertiser_id = advertisers.advertiser_id
)

select
  impression_id,
  placement_id,
  publisher,
  advertiser,
  date_trunc('hour', served_at) as hour,
  regexp_extract(user_agent, '^([a-z]+)/', 1) as browser,
  was_clicked,
  cost,
  billed_cost
from billed
