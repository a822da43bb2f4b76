-- Numbers each customer's orders.
select
    order_id,
    customer,
    cents,
    row_number() over (partition by customer order by placed_at, order_id) as number
from parquet.`data/orders`
where cents >= ${min_cents}
