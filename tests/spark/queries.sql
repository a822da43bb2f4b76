select * from t
select * except (m, js) from t where id = 1
select id, id, k as id from t
select id + 1 as next, next * 2 as twice, id + 1 as id, id as own from t
select nope from t -- fails
select id from t, u -- fails
select id from t order by i, id
select id from t order by i desc, id desc
select id from t order by k nulls last, odd desc nulls first, id
select -id as id from t order by id
select k, id from t order by 1 desc, 2
select k, id from t order by all
select id from t order by nums, st desc, id
select id from t order by id limit 3 offset 2
select id from t order by id limit all
select * from (select id from t order by id desc limit 3) order by id
select * from (select id, k from t order by id desc) limit 2
select id from t limit 0
select id from t limit -1 -- fails
select id, k from t distribute by k sort by id
select id, k from t cluster by k
select /*+ BROADCAST(u), REPARTITION(4) */ t.id, u.k from t join u on t.id = u.id
select * from t tablesample (2 rows)
select t.id, code from t join u on code = t.id
select t.id, u.id from t left join u on t.id = u.id and qty > 0
select t.id, u.id from t right outer join u on t.k = u.k
select t.id, u.id from t full join u on t.id = u.id where coalesce(qty, 1) > 0
select t.id, u.id from t inner join u on t.k <=> u.k
select t.id, u.id, v.id from t join u on t.k = u.k join t v on t.i <=> v.i
select t.id, u.id, v.id from t join u on t.k <=> u.k join t v on t.i = v.i
select t.id, v.id from t join t v on t.k <=> v.k where t.i = v.i
select t.id, u.id from t, u where t.id = u.id + 1 and t.k = u.k
select count(*) from t cross join u
select count(*) from t join u
select t.id, u.id from t left join u on t.i between u.id and u.id + 1
select t.id, u.id from t join u on t.id = u.id or t.i = qty
select t.id, u.id from t join u on t.d = u.id - 2 or t.f = qty / 2
select id from t left semi join u on t.k = u.k
select id from t anti join u using (k)
select * from (select id, k, i from t) a join u using (k)
select *, a.id, u.id from (select id, i from t) a full join u using (id)
select u.*, id from (select id, i from t) a right join u using (id)
select * from (select id, k, i from t) a natural left join u
select id, a.k, c.qty from t a join u b using (id) left join u c using (id)
select a.id, b.id from t a join t b on a.k = b.k and a.id < b.id
select t.id, x.qty from t left join (u join u x on u.id = x.id) on t.id = u.id
select t.id, one from t left join (select id, 1 as one from u) c on t.id = c.id
select t.id, tag, qty from t join u on t.id = u.id lateral view explode(tags) x as tag
select t.id, q from t, lateral (select max(qty) as q from u where u.id = t.id)
select id from t where id in (select id from u)
select id from t where id not in (select id from u)
select id from t where k not in (select k from u where k is not null and id > 1)
select id from t where id in (select code from u) or i < 0
select id from t where (id, k) in (select id, k from u)
select id from t where exists (select 1 from u where u.id = t.id and qty > i - 1)
select id from t where not exists (select * from u where u.k = t.k)
select id from t where i > 10 or exists (select 1 from u where u.id = t.id)
select id, id in (select id from u), exists (select 1 from u where u.k = t.k) from t
select id, (select max(qty) from u), i - (select avg(i) from t) from t
select id, (select count(*) from u where u.k = t.k), (select sum(qty) from u where u.id = t.id) from t
select id from t where i > (select avg(qty) from u where u.k = t.k)
select id from t where (select count(*) from u where u.id = t.id) = 0
select k from t group by k having count(*) > (select min(id) from u)
select (select id from u) -- fails
select id from t union all select id from u
select k from t union select k from u order by 1
select i, d from t union all select qty, 1.234 from u union all select null, null
select id from t union select code from u
select k from t intersect select k from u
select k from t intersect all select k from u
select id from t except select id from u
select k from t except all select k from u
select k from t minus select 'a' union select 'q' intersect select 'z'
(select id from t order by id limit 2) union all (select id from u order by id desc limit 1)
select id, k from t union select id from u -- fails
with a as (select id, k from t where i > 0), b (key, n) as (select k, count(*) from a group by k) select id, n from a join b on k = key
with t as (select id + 1 as id from t) select x.id from t x join t y on x.id = y.id + 1
select * from (with c as (select 1 as v) select v from c union all select v + 1 from c) x (w)
with recursive c (n) as (select 1 union all select n + 1 from c where n < 3) select * from c
values (1, 'a'), (2.5, null)
select col1, col2 from values (1, array(1)), (2, array())
select * from (values 1, 2) as x (v) where v > 1
table u
from u select id where qty > 0
select default.u.id, u.qty from default.u
use default;; select count(*) from u
set day=2024-02-29;; select id from t where dt = '${day}'
set hivevar:least=3;; set spark.sql.adaptive.enabled=false;; select id from t where i >= ${hivevar:least}
create temporary view v as select id, k from t where ok;; create or replace temp view w (key, n) as select k, count(*) from v group by k;; select * from v join w on k = key
select id, k not in (select k from u where id < 5 and k is not null), case when i in (select qty from u where u.k = t.k) then 1 end from t
select id from t where id not in (select id from u where u.k = t.k)
select id from t where exists (select 1 from u where u.id > t.id and u.k = t.k)
select id from t where exists (select max(qty) from u where u.id = t.id)
select id from t where id in (select max(id) from u where u.k = t.k)
select id from t where exists (select 1 from u where u.id = t.id limit 1)
select id, (select qty from u where u.id = t.id order by qty desc limit 1) from t
select id, (select coalesce(sum(qty), 0) + count(*) from u where u.id = t.id), (select size(collect_set(k)) from u where u.id = t.id) from t
select id, (select count(*) from u where u.id = t.id having count(*) < 2), (select count(*) from u where u.id = t.id group by u.id) from t
select id, (select count(*) from u where u.id < t.id) from t
select id, (select qty from u where u.id = t.id) from t -- fails
select t.id, u.id from t left join u on t.id = u.id and u.k in (select k from t where i > 2)
select t.id, u.id from t join u on t.id = u.id and qty <> 0 and 10 / qty > 1
select t.id, x.id from t join t x on t.st = x.st or t.tags = x.tags
select t.id, x.id from t join t x on t.odd = x.odd
select t.id, x.id from t join t x on t.dt = x.ts
select t.id, tag from t left join (select id, explode(tags) as tag from t) x on t.id = x.id and tag > 'a'
select a.id, b.id from (select id, 'x' as c from t) a full join (select id, 'x' as c from u) b using (c, id)
select nums from t union select array(9) intersect select nums from t
select odd from t except select 0.0D
select count(*) from (select distinct st from t) a, (select 1) b
select id, st.a from t where st.b like '%l%' or nums is null order by st.a, id
select id, not (ok and id in (select id from u)), (id in (select id from u)) is null, if(i not in (select qty from u), 1, 0) from t
select id from t where not (ok and id in (select id from u)) or coalesce(i in (select qty from u), true)
select id, v, w from t cross join lateral explode(nums) as x (v), lateral (select v + i as w) y where w > 0
select t.id, one from t left join (u cross join lateral (select 1 as one) as x) on t.id = u.id
select from as sender, from, length(from) from (select k as from from t) where from = 'a'
with a as (select 1), A as (select 2) select * from a -- fails
with a as (select 1 x) select * from (with a as (select 2 x) select * from a)
select t.id, u.id from t join u on t.k = u.k and t.id in (select qty from u)
select t.id, u.id from t join u on t.k = u.k and u.qty = (select max(qty) from u v where v.k = t.k) -- fails
select t.id, u.id from t left join u on t.k = u.k and t.id not in (select qty from u where qty > 2)
select t.id, u.id from t left join u on t.k = u.k and exists (select 1 from t v where v.id = u.qty)
select t.id, u.id from t full join u on t.k = u.k and t.id + u.id > (select min(qty) + 3 from u)
select t.id from t left anti join u on t.k = u.k and u.id in (select i from t)
select id from t where (id, k) not in (select id, k from u)
select id from t where (id, k) not in (select id, k from u where id is not null and k is not null)
select id from t where (id, k) not in (select id, k from u where id < 0)
select id from t where id = 8 or (id, k) in (select id, k from u)
select id from t where not (ok and (i, k) in (select qty, k from u))
set spark.sql.session.timeZone=GMT+8;; select array(ts), named_struct('a', ts), map(1, ts) from t
