select id, array(i, b), array(s, null), array(1, 2.5), array(tags, array('q')), size(array()) from t
select id, nums[0], element_at(nums, 1), element_at(tags, -1) from t where size(nums) > 0
select tags[0] from t -- fails
select element_at(array(1), 0) -- fails
select id, get(tags, 0), get(nums, i), try_element_at(tags, 2), try_element_at(nums, -3), if(size(tags) > 1, tags[1], null) from t
select id, size(tags), size(m), cardinality(nums), array_size(nums), cardinality(m) from t
select id, array_contains(tags, 'x'), array_contains(nums, b), array_contains(nums, 1.0), array_position(nums, 1), arrays_overlap(tags, array('x', 'q')) from t
select array_contains(nums, '1') from t -- fails
select id, array_max(nums), array_min(nums), array_max(tags), array_min(array(odd, f)), array_distinct(tags), array_compact(nums) from t
select id, array_union(tags, array('x', null)), array_intersect(nums, array(1, 5, null)), array_except(tags, array('x')), array_remove(nums, 5) from t
select id, array_append(nums, i), array_prepend(tags, k), array_repeat(k, i), concat(nums, array(b)), tags || array('w'), reverse(nums) from t
select id, sort_array(nums), sort_array(tags, false), array_sort(nums), sort_array(array(st, st)) from t
select id, slice(nums, 2, 2), slice(nums, -1, 5), slice(nums, -9, 2), slice(nums, 9, 1), flatten(array(nums, array(1))) from t
select id, array_join(tags, ','), array_join(tags, '', '?'), arrays_zip(tags, nums), arrays_zip(nums, array(1)) from t
select id, sequence(1, i), sequence(0, 10, 3), sequence(b, b), sequence(5, 1, -2) from t
select sequence(1, 5, -1) -- fails
select sequence(date'2024-02-27', date'2024-03-01'), sequence(date'2024-01-31', date'2024-04-30', interval 1 month), sequence(timestamp'2024-01-01', timestamp'2024-01-01 02:00', interval 1 hour)
select id, transform(nums, x -> x + 1), transform(tags, x -> upper(x)), filter(nums, x -> x > 1), filter(tags, x -> x is not null) from t
select id, exists(nums, x -> x > 2), forall(nums, x -> x > 0), transform(nums, x -> x * i), filter(tags, s -> s <> k) from t
select id, transform(nums, x -> named_struct('v', x)).v, transform(array(nums), x -> transform(x, y -> y + size(x))) from t
select id, transform(nums, (x, at) -> x + at) from t
select id, aggregate(nums, 0, (acc, x) -> acc + x), reduce(tags, 0L, (acc, x) -> acc + length(x)), aggregate(nums, cast(null as double), (a, x) -> cast(coalesce(a + x, a, x) as double)) from t
select id, m['a'], element_at(m, k), try_element_at(m, 'z'), m.b, map_keys(m), map_values(m), map_contains_key(m, 'a'), map_entries(m) from t
select id, map('x', i, 'y', b), map(1, 'a')[1], map_from_arrays(array(1, 2), array(k, s)), map_concat(m, map('new', 5)), map_from_entries(array(struct(id, k))) from t
select map('a', 1, 'a', 2) -- fails
select map(k, 1) from t -- fails
select str_to_map('a:1,b:2,c'), str_to_map('a=1&b=2=3', '&', '='), str_to_map(''), str_to_map('a:1')['a']
select id, st.a, t.st.b, st['a'], struct(i, k), struct(i + 1, st.a, k as x), named_struct('p', i, 'q', st).q.a, (i, k) from t
select st.* from t
select id, struct(*).k, array(st, st).a from t
select id, nums = array(5, 5), nums < array(3), st = named_struct('a', 0L, 'b', 'Hello World'), tags <=> tags, struct(i, k) > struct(3, 'a') from t
select m = m from t -- fails
select id, explode(tags) from t
select id, explode_outer(nums) as x, k from t
select posexplode(tags), id from t
select id, posexplode_outer(nums) as (p, v) from t
select id, explode(m) from t
select id, inline(array(st, st)), 1 from t
select id, inline_outer(if(ok, array(st), null)) from t
select id, stack(2, 'i', i, 'id', id) as (name, v) from t
select stack(2, 1, 2, 3)
select id, tag from t lateral view explode(tags) x as tag
select t.id, x.tag, y.num from t lateral view outer explode(tags) x as tag lateral view explode(nums) y as num where num > 0
select id, key, value from t lateral view outer explode(m) x
select word, count(*) from t lateral view explode(split(s, '[ ,-]')) w word group by word
select id, p, v from t lateral view posexplode(nums) x as p, v order by id, p desc
select k, explode(array(min(i), max(i))) as v from t group by k
select explode(nums) as v from t order by v
select * from explode(array(1, 2)) x(v)
select id, id * 2 from range(3)
select * from range(10, 0, -4) union all select * from range(0)
select to_json(map(date'2020-01-02', 2)), to_json(map(timestamp'2020-01-02 03:04:05', 1)), to_json(map(1.50, 1)), to_json(map(true, 1d))
