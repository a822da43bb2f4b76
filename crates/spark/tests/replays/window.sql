select id, sum(amount) over (partition by hour order by id) as running
from orders
