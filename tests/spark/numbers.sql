select 7 / 2, 7 div 2, -7 div 2, 7 % 3, -7 % 3, 7 % -3, pmod(-7, 3), pmod(7, -3), pmod(-7, -3), mod(7, 2)
select id, i + b, i - f, i * d, -i, +d, -d, i * 1.5F from t
select qty * 0.1 = 0.3, qty + 1, qty + qty, qty * 1Y, qty / 2 from u
select 2147483647 + id from t -- fails
select b * b from t -- fails
select 1 / i from t -- fails
select 1 % i from t -- fails
select f / 0.0D from t -- fails
select d / d from t -- fails
select id, try_divide(1, i), try_divide(d, d), try_add(2147483647, i), try_subtract(-2147483647, i), try_multiply(b, b), try_mod(7, i) from t
select id, case when i <> 0 then 10 / i end, if(i = 0, null, 10 % i), 10 / nullif(i, 0) from t
select id from t where i <> 0 and 10 / i > 1
select id, i = 0 or 10 / i > 1, coalesce(id, 1 / (id - id)) from t
select id from t where s rlike '^[0-9]+$' and cast(s as int) > 1
select id, d + 1, d * 100, d / 3, d % 2, d - 0.005, 1 / (d + 3), d div 2 from t
select id, d * d * d * d, d / 7 / 7 / 7, d + b, d * b, b / (d + 3) from t
select id, cast(d as decimal(38,18)) * cast(d as decimal(38,18)), cast(d as decimal(38,18)) / 3, cast(d as decimal(38,10)) + cast(d as decimal(38,20)) from t
select 1.0 / 3, 2.00 / 3.000, 0.1 + 0.2, 0.1D + 0.2D, 1e0 / 3, 10.5 % 3, pmod(-10.5, 3), pmod(-1.5D, 1)
select id, n + 1, n * 1.5, n / 2, -n, n % 2, n - f from t
select '1.5' + 1 -- fails
select '1.5' / 2 -- fails
select '1' + '2' -- fails
select id, null + i, d * null, null / 2, cast(null + null as double) from t
select id, i & 5, i | b, i ^ 1, ~i, i << 2, i >> 1, i >>> 28, shiftleft(b, 65), shiftright(b, 2), shiftrightunsigned(b, 1), bin(i) from t
select id, abs(i), abs(d), abs(f), abs(odd), abs(n), sign(i), signum(odd), negative(i), positive(f) from t
select abs(-2147483648) -- fails
select id, round(f), round(f, 2), round(f, -1), round(odd, 1), round(cast(f as float), 2) from t
select id, round(d), round(d, 1), round(d, 5), round(d, -1), round(i, -1), round(b, -2), round(n, 1) from t
select round(2.5), round(-2.5), bround(2.5), bround(3.5), bround(0.125D, 2), bround(25, -1), round(0.5D), rint(2.5), round(9.99, 1), round(5, -12)
select id, ceil(f), floor(f), ceil(d), floor(d), ceiling(i), ceil(n), floor(b) from t
select floor(odd) from t -- fails
select floor(double('nan')), ceil(-0.5D)
select id, ceil(d, 1), floor(d, -1) from t
select id, sqrt(f), cbrt(i), exp(i), pow(i, 2), power(f, 0.5), pow(odd, odd), pow(0, -1) from t
select id, ln(f), log(i), log(2, b), log10(d), log2(b), log1p(i), ln(odd) from t
select id, sin(i), cos(i), tan(i), asin(f), acos(f), atan(f), atan2(odd, i), degrees(f), radians(i), pi(), e() from t
select id, isnan(odd), nanvl(odd, 5), nanvl(f, null), odd = odd, odd > 1e308, odd = 0, odd in (0, 5, 6, 7, double('nan')) from t
select id, greatest(i, b, 2), least(i, d), greatest(f, odd), least(s, k), greatest(dt, ts), least(i, null) from t
select greatest(1, '2') -- fails
select id, width_bucket(i, 0, 10, 5), width_bucket(f, 10, 0, 4), width_bucket(odd, 0, 1, 1), width_bucket(1, 1, 1, 1) from t
select id, format_number(f, 2), format_number(d, 0), format_number(b, 1), format_number(i, -1), format_number(-0.001D, 1) from t
select id, i = n, i < n, d > n, f <= n, b = 9007199254740992D, ok = 'true', dt = '2024-02-29', ts > '2024-01-01', dt < ts from t
select id from t where s = 7 -- fails
select id, i <=> null, i <=> 3, equal_null(k, null), i is not distinct from b, i == 3, i != 3, i <> 0, null = null from t
select id, i in (3, 0), i not in (3, null), i in (1.5, 3), n in (3, 15), k in ('a', s), dt in ('2024-02-29'), (k, i) in (('a', 3), ('b', 2)) from t
select id, i between 0 and 3, d not between 0 and 1, dt between '2024-01-01' and '2024-03-01', i between null and 0 from t
select id, ok is true, ok is not true, ok is false, ok is not false, ok is unknown, isnull(i), isnotnull(s) from t
select id, ok and i > 0, ok or i > 0, not ok, ok and null from t
select id from t where i -- fails
select id, case k when 'a' then 1 when 'b' then 2.5 end, case when ok then i else f end, case when i > 0 then d when i < 0 then b else null end from t
select id, if(ok, n, i), if(ok, dt, ts), if(null, 1, 2), if(ok, nums, array(1.5)) from t
select if(ok, 1, dt) from t -- fails
select id, coalesce(i, b, 0), coalesce(s, 'none'), nvl(d, 0), ifnull(f, -1), nvl2(i, 'y', 'n'), coalesce(n, 0), coalesce(tags, array()) from t
select coalesce(i, 'none') from t -- fails
select id, nullif(i, 3), nullif(s, ''), nullif(d, 0), nullif(odd, 0), nullifzero(i), zeroifnull(d) from t
select id, decode(k, 'a', 1, null, 2, 3), decode(i, 3, 'three') from t
select id, hash(i), hash(b), hash(s), hash(d), hash(dt, ts), hash(ok, f), hash(odd), pmod(hash(k), 200), hash(null) from t
select id, xxhash64(i), xxhash64(s, b), xxhash64(d), xxhash64(dt, ts), xxhash64(f, ok), xxhash64(odd), xxhash64(tags, st) from t
select count(*) from t where rand() < 2 and random() >= 0 and length(uuid()) = 36
select rand(1) < 2
select d / cast(3 as int), d / int(3), d / 3, d / +3, d / -3, d * cast(3 as bigint), cast(1 as decimal(10,0)) / cast(3 as int) from t
select 3 as three, d / three from t
select nanvl(1d, 1 / 0), nanvl(cast(f as float), cast(1 as float)), nanvl(odd, 1 / (id - 2)), nanvl(null, 1) from t
select 1e2, 1e-2, 1E+2d, 2bd, 3l, i as 30d_vol, id 1st, 2 as 1e, 3 as 1e2x from t
select 30d_vol + 1, x.7days from (select i as 30d_vol, id as 7days from t) x
