select n.body, c.region
from notes n
join customers c on n.customer = c.id
