select id, first(i) over (partition by k order by id rows between unbounded preceding and unbounded following), last(i, true) over (order by id rows between 2 preceding and 1 preceding) from t
select id, max(nums) over (partition by k) from t
select id, lag(st) over (order by id), lead(tags, 1, array('z')) over (order by id), lag(m) over (order by id) from t
select id, sum(i) filter (where ok) over (order by id) from t
select id, sum(i) over (order by id rows between 1 preceding and 2 preceding) from t -- fails
select id, count(*) over (order by f range between 1 preceding and current row), count(*) over (order by odd range 1 preceding), sum(i) over (order by ts range between interval 1 month preceding and current row) from t
select id, sum(id) over (order by k, ok), sum(b) over (order by unix_timestamp(ts) range between 86400 * 30 preceding and current row) from t
select id, row_number() over (partition by 1 order by id), count(*) over (partition by null), row_number() over (order by null) > 0 from t
select id, avg(d) over (order by id rows 1 preceding), avg(d * d) over (order by id rows 1 preceding), sum(d) over (order by id rows 1 preceding) from t
select k, corr(i, id), corr(i, 1) from t group by k
select count(distinct k), count(distinct ok), sum(distinct d), count(distinct st), count(distinct tags), count(distinct odd) from t
select k, count(distinct i) filter (where ok), collect_set(odd)[0] is null, max(distinct i) from t where id = 1 group by k
select max(cast(s as binary)), sum(cast(f as float)), avg(ok::int), median(n) from t
select median(s) from t -- fails
select id, concat(tags, null), concat(), concat_ws(',', nums), array_join(nums, '-') from t -- fails
select id, ok = 1 from t -- fails
select id, i = ok from t -- fails
select id, dt = 20240229 from t -- fails
select id, ts between '2024-01-01' and '2024-03-01', dt >= '2024-02-29 10:00:00', dt = '2024-2-29', ts = dt, dt in (ts) from t
select id, coalesce(dt, '2020-01-01'), case when ok then dt else 'x' end is null from t where ok
select id, greatest(tags, array('x')), least(st, st), array_max(array(st, st)) from t
select id, d * 1e0, d + f, d in (0.01, 12.35), d = 0.010, cast(d as float) + d, 1Y + d, d / 0.3, d * 1000000000000 from t
select id, i div 2.5, b div i, i % 2.5, f % 2, pmod(f, 2), pmod(b, -2) from t where i <> 0
select -9223372036854775808 div -1 -- fails
select cast(-2147483648 as int) div -1, -2147483648 % -1
select id, round(b, -1), round(d * d, 3), round(avg(d) over (), 2), bround(d, 1), round(127Y, -1) from t -- fails
select id, cast(i as tinyint) + 1Y, cast(1.9 as int), cast(-1.9D as int), cast(true as string), cast(1 as boolean), cast('1' as float) / 3 from t
select id, nvl(k, 0) from t -- fails
select id, if(i > 0, 'pos', i) from t -- fails
select id, nullif(k, 'a') || 'x', isnull(st.a), lower(null), length(null), year(null), size(null), date_add(null, 1), abs(null), round(null) from t
select id, upper(k) k from t order by k desc, id
select t.k from t order by i + 1 desc, id limit 3
select k as x, count(*) c from t group by x having c > 1 order by c, x
select k from t group by k order by sum(i), k
select count(*) from t group by k + 1 -- fails
select id as a, a + 1 as b from t where a > 1 -- fails
select sum(i) as s, s * 2 as dbl from t -- fails
select k, sum(i) as s, rank() over (order by s) from t group by k -- fails
select id, st.a from t group by id, st
select st.a, count(*) from t group by st.a
select a, count(*) from (select st.a from t) group by a
select id, x.col from t lateral view explode(nums) x where col > 1
select id, e.a from t lateral view outer explode(array(st)) x as e
select * from t a join u b on a.id = b.id where b.qty > 0
select a.*, b.code from (select id, k from t) a left join u b on a.k = b.k and a.id > 2 where b.code is null
select count(*) from t a full join u b on a.id = b.id and a.i > 2 full join u c on c.id = coalesce(a.id, b.id)
select id from t where k in (select k from u) and id not in (select qty from u where qty is not null)
select id from t where i > all (select qty from u) -- fails
select (select max(id) from t) + (select max(id) from u) as m
select id from t a where i = (select max(i) from t b where b.k = a.k)
select id from t a where exists (select 1 from u where u.k = a.k and exists (select 1 from t c where c.id = u.id))
select id, (select max(qty) from u where u.id = t.st.a) from t
select id from t where exists (select 1 from u where array_contains(t.nums, u.qty))
select k, (select count(*) from u where u.k = t.k) from t group by k -- fails
select id, (select first(code) from u where u.id = t.id and qty = 3) from t
select id, k from t qualify row_number() over (partition by k order by id) = 1
select k, count(*) from t group by k with rollup having k is null order by 2
select k, ok, sum(i), rank() over (partition by grouping(ok) order by sum(i)) from t group by cube (k, ok)
select 1 as one, count(*) from t group by rollup (one)
select date_format(ts, 'yyyy-MM-dd HH:00'), to_date(date_trunc('week', ts)), weekofyear(ts), ts + interval '90' minute, date_sub(current_date, 1) < current_date from t
select to_date('2024-03-05 10:00:00', 'yyyy-MM-dd') -- fails
select to_timestamp('2024-03-05', 'yyyy-MM-dd HH') -- fails
select to_date('2024-3-5', 'yyyy-M-d'), to_date('05MAR2024', 'ddMMMyyyy'), unix_timestamp('1969-12-31 23:59:59.5', 'yyyy-MM-dd HH:mm:ss.S'), from_unixtime(-1), date_format(date'0001-01-01', 'yyyy yy y'), cast(date'9999-12-31' + 1 as string)
select split('a.b', '\\.'), split('a|b', '|'), split('', ','), split(',a,', ','), regexp_replace('a.b', '.', '$0$0'), regexp_extract('ab', '(?<x>a)', 1), 'a\nb' rlike '^a.b$', 'É' ilike 'é'
select get_json_object('{"a":{"b":[{"c":1},{"c":2}]}}', '$.a.b[1].c'), get_json_object('{"a b":1.0}', '$.a b'), get_json_object('{"a":"é\\n"}', '$'), get_json_object('{"a":12345678901234567890.0}', '$.a'), get_json_object('[{"a":1}]', '$.a'), get_json_object('"x"', '$'), get_json_object('{"a":01}', '$.a'), get_json_object('{"a":NaN}', '$.a'), get_json_object('{"a":"\\u001f"}', '$')
select from_json('{"a":1.0,"b":true,"c":"1"}', 'a int, b string, c double'), from_json('{"a":1.50}', 'a string'), from_json('null', 'a int'), from_json('{"s":{"x":"bad","y":2}}', 's struct<x:int,y:int>'), from_json('[{"a":1}]', 'a int')
select initcap('hello-world ǆa ßa'), lower('İ'), lpad('😀', 3, 'ab'), translate('abc', '', 'x'), substring_index('a.b.c', '.', -1), instr('😀a', 'a'), repeat('a', -1), ascii(''), chr(256), trim('\t a ')
select id, element_at(m, 'a') + 1, m['nope'], tags[id - id] from t where id = 1
select id, sort_array(array(odd, f, null)), array_distinct(array(odd, odd, 0.0D)), array_contains(array(odd), 0.0D) from t
select * from (select k, i from t) pivot (avg(i) for k in ('a', 'b'))
select * from (select id, k, i from t) pivot (count(*) for k in ('a', null))
select id from t order by id desc offset 6
select x from (select id x from t union all select 1.5) order by 1
select id from t union all select k from u -- fails
SELECT Id, K FROM T WHERE K = "a" -- note
select 1 where false
select count(*), max(id) from (select id from t where false)
select id, case when i > 0 then log(i) end, exp(1000), sqrt(-1), pow(-8, 1/3), 0.0D / 1, 5 between 1 and 10 and true from t
