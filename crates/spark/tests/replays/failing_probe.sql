select count(*)
from orders
group by 1 / (customer - 42)
