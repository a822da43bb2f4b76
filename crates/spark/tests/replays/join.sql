select o.id, c.region
from orders o
full join customers c on o.customer = c.id
