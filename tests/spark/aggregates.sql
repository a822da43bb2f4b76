select count(*), count(1), count(i), count(distinct i), count(k, i), count(distinct k, i), count(null), count_if(i > 0) from t
select sum(i), sum(b), sum(f), sum(d), sum(n), sum(distinct i), sum(i * d), sum(1) from t
select sum(9223372036854775807) from t -- fails
select avg(i), avg(b), mean(f), avg(d), avg(n), avg(distinct i), avg(d * d), avg(cast(d as decimal(38,10))) from t
select avg(v) from values (0.01), (0.01), (0) x(v)
select min(i), max(s), min(dt), max(ts), min(d), max(ok), min(odd), max(odd) from t
select k, max(struct(i, s)), min(nums), max(st).a from t group by k
select count(*), sum(i), avg(d), min(s), collect_list(i), stddev(f), median(i), percentile(i, array(0.5)), bool_or(ok), max_by(i, b) from t where id < 0
select k, stddev(i), std(d), stddev_samp(f), stddev_pop(i), variance(i), var_samp(i), var_pop(d) from t group by k
select corr(i, f), covar_pop(i, d), covar_samp(i, id) from t
select k, median(i), median(d), percentile(f, 0.9), percentile(i, array(0, 0.25, 1)), percentile_cont(0.25) within group (order by i desc) from t group by k
select percentile_approx(i, 0.5) from t
select approx_count_distinct(i) from t
select mode(k) from t
select k, bool_and(ok), bool_or(ok), every(i > 0), any(ok), some(ok), bit_and(i), bit_or(i), bit_xor(b) from t group by k
select k, sort_array(collect_list(i)), sort_array(collect_set(i)), sort_array(array_agg(s)), size(collect_list(st)), sort_array(collect_list(distinct ok)) from t group by k
select k, concat_ws(',', sort_array(collect_set(cast(i as string)))), transform(sort_array(collect_list(struct(id, s))), x -> x.s) from t group by k
select k, max_by(s, id), min_by(id, f), max_by(st, b) from t group by k
select id, first(s), last(i), any_value(k), first(i, true), first_value(d) ignore nulls from t group by id
select k, sum(i) filter (where ok), count(*) filter (where i > 0), avg(d) filter (where id > 1), sum(case when ok then 1 else 0 end) from t group by k
select k, sum(i) / count(*), round(100.0 * sum(i) / sum(id), 2), sum(d) / 3, max(i) - min(i) from t group by 1
select upper(k) as key, count(*) from t group by key
select upper(k), length(upper(k)) + 1, count(*) from t group by upper(k)
select i % 2 as i, count(*) from t group by i
select k, ok, sum(i) from t group by all
select 'x', 5 as five, count(*) from t group by 1, five
select 'x', count(*) from t where id < 0 group by 1
select odd, count(*) from t group by odd
select tags, st, count(*) from t group by tags, st
select k, i from t group by k -- fails
select k from t where sum(i) > 0 group by k -- fails
select sum(max(i)) from t -- fails
select k from t group by k having count(*) > 1 and sum(i) > 0
select k, sum(i) as total from t group by k having total > 0
select k, sum(i) as i from t group by k having i > 0 and sum(i) < 100
select upper(k) as k from t group by k having k = 'a'
select count(*) from t having max(i) > 100
select k, count(*) from t group by k order by count(*) desc, max(id)
select k, sum(i) as s from t group by k order by s desc nulls first, 1
select k, ok, count(*), count(k), grouping(k), grouping_id() from t group by rollup (k, ok)
select k, ok, sum(i), grouping_id(k, ok), grouping__id from t group by k, ok with cube
select k, ok, count(distinct i), grouping_id() from t group by grouping sets ((ok), (k, ok), ())
select k, ok, count(*), grouping_id() from t group by k, ok grouping sets (ok, k)
select k, i + 1, ok, count(*) from t group by k, rollup (i + 1, ok) having grouping(ok) = 1
select k, count(*) from t where id < 0 group by k with rollup
select k, count(*) from t group by grouping sets (k, k)
select coalesce(k, 'all') as key, count(*) from t group by cube (k) order by grouping(k), key
select distinct k, ok from t
select distinct upper(k) from t order by upper(k) desc -- fails
select distinct k from t order by i -- fails
select * from (select k, ok, i from t) pivot (sum(i) for k in ('a', 'b' as bee, 'none'))
select * from (select k, ok, i from t) pivot (count(i) as n, max(i) as top for k in ('a', 'c'))
select * from (select k, ok, s from t) pivot (max(s) as s, count(*) as n for ok in (true, false))
select * from (select id, i, id * 2 as j from t) unpivot (v for name in (i, j))
select id, row_number() over (order by i, id), rank() over (order by i), dense_rank() over (order by i desc), ntile(3) over (order by id) from t
select id, percent_rank() over (partition by k order by i), cume_dist() over (order by i nulls last), rank() over (order by odd) from t
select row_number() over () from t -- fails
select id, lag(i) over (order by id), lead(s, 2) over (partition by k order by id), lag(d, 1, 0) over (order by id), lag(i, -1) over (order by id), lead(i, 1, id) over (order by id) from t
select id, lag(i) ignore nulls over (order by id), nth_value(i, 2) over (order by id), nth_value(i, 3) ignore nulls over (order by id) from t
select id, last_value(i, true) over (order by id), last(i) over (order by id), first(k, true) over (order by id desc), last_value(k) ignore nulls over (order by id), first_value(s) over (partition by k order by id) from t
select id, sum(i) over (), sum(d) over (partition by k), avg(d) over (order by id), count(*) over (order by i), min(s) over (partition by ok order by id) from t
select id, sum(i) over (order by id rows between 1 preceding and 1 following), avg(f) over (order by id rows 2 preceding), max(i) over (order by id rows between current row and unbounded following), count(i) over (order by id rows between 2 following and 3 following) from t
select id, sum(id) over (order by i range between 2 preceding and current row), count(*) over (order by d desc range between 1.5 preceding and 1 following), sum(i) over (order by id range between unbounded preceding and unbounded following) from t
select id, count(*) over (order by dt range between interval 30 days preceding and current row), count(*) over (order by ts range interval 1000 hours preceding), count(*) over (order by dt range 30 preceding) from t
select id, collect_list(i) over (order by id), sort_array(collect_set(k) over ()), stddev(i) over (partition by k), count_if(ok) over (order by id), median(i) over (partition by k) from t
select count(distinct i) over () from t -- fails
select id, sum(i) over w, rank() over w, max(i) over (v) from t window w as (partition by k order by id), v as (partition by ok)
select k, sum(i), sum(sum(i)) over (), rank() over (order by sum(i) desc), sum(i) / sum(sum(i)) over () from t group by k
select id, k from (select *, row_number() over (partition by k order by ts desc) as rn from t) where rn = 1
select id, sum(case when lag(k) over (order by id) <=> k then 0 else 1 end) over (order by id) from t
select id from t order by row_number() over (order by id desc) limit 3 -- fails
select id from t where rank() over (order by i) = 1 -- fails
select * from (select id, i, d from t) unpivot include nulls (v for name in (i as whole, d)) x where x.id < 4
select i + id, count(*) from t group by grouping sets ((i + id), (id + i))
select id + i, b * i, grouping(id + i), sum(id + i) from t group by rollup(i + id, i * b)
select i < id, ok and i > 0, greatest(id, i), (id + i) + 2 from t group by id > i, i > 0 and ok, greatest(i, id), 2 + i + id
select id - i from t group by i - id -- fails
select count(*) from (select k as all, id from t) group by all
select all, count(*) from (select k as all, id from t) group by all, id > 3
select count(i), bit_xor(distinct i), bit_and(distinct i), bit_or(distinct b) from t
select k, bit_xor(distinct i), count(distinct id) from t group by k
select median(i) over (order by i) from t -- fails
select percentile_cont(0.5) within group (order by i) over (order by id) from t -- fails
select id, median(i) over (partition by k), percentile(i, 0.5) over (order by id) from t
select k, percentile_approx(i, array(0, 0.25, 0.5, 1)), approx_percentile(d, 0.5, 1000), percentile_approx(odd, 0.3), percentile_approx(dt, 0.5), percentile_approx(ts, 0.9), percentile_approx(b, 1) from t group by k
select percentile_approx(i, 0.5), percentile_approx(i, array(0.5)), approx_count_distinct(i) from t where id < 0
select k, approx_count_distinct(s), approx_count_distinct(odd), approx_count_distinct(d), approx_count_distinct(ts), approx_count_distinct(ok) filter (where id > 2) from t group by k
select n, approx_count_distinct(x + n * 100000), approx_count_distinct(string(x)), percentile_approx(x, 0.37) from (select explode(sequence(1, 30)) as n) lateral view explode(sequence(1, n * n * 4)) as x group by n
