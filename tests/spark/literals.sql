select 1, -2147483648, 2147483648, 9223372036854775808, 1L, 1S, 1Y
select 1.5, 0.001, 100.00, .5, 1., -0.10, 1BD, 1.5E2BD
select 1e3, 1.5E-2, 2D, 2.5F, 1e+2
select "paid", 'it\'s', "say \"hi\"", 'a' 'b', 'it''s'
select length('a\tb'), '\u00e9\101\q\\', '\%\_', r'\d+', '\uD83D\uDE00', '\0'
select x'4142', true, false, cast(null as int)
select date'2024-02-29', timestamp'2024-02-29 13:00:00+02:00', timestamp_ntz'2024-02-29 13:00'
select date'2024-02-30' -- fails
select 128Y -- fails
select typeof(1), typeof(1.50), typeof(1e0), typeof('a'), typeof(null), typeof(array(1, 2.5)), typeof(st), typeof(m) from t
select `id`, T.ID, /* a /* nested */ comment */ K from t
select 1 + 2 * 3, 2 * 3 || 4, 7 div 2 * 2, 1 | 2 & 3, 1 + 1 << 2, - 2 - -3, 5 ^ 1 + 1
select not 1 = 2, 1 = 1 is true, 1 < 2 = true, ! true, true or false and false
select i is distinct from 3 and ok from t
select id, i::string, (i + 1)::double from t
select id, cast(s as varchar(2)), cast(id as char(3)) from t
select id, cast(i as string), cast(b as string), cast(d as string), cast(ok as string) from t
select id, cast(f as string), cast(odd as string), cast(cast(f as float) as string) from t
select cast(1e7 as string), cast(9999999.0D as string), cast(0.001D as string), cast(1e-4 as string), cast(100D as string), cast(1.0E21 as string)
select cast(0.00000001 as string), cast(cast(0 as decimal(20,10)) as string), cast(-0.5 as string)
select id, cast(dt as string), cast(ts as string), cast(cast(ts as timestamp_ntz) as string) from t
select id, cast(tags as string), cast(m as string), cast(st as string), cast(nums as array<string>) from t
select id, cast(n as int), cast(n as bigint), cast(n as double), cast(n as decimal(5,1)) from t
select cast('1.5' as int) -- fails
select cast(s as int) from t -- fails
select cast(b as int) from t -- fails
select cast(odd as int) from t -- fails
select cast(d as decimal(5,2)) from t -- fails
select id, try_cast(s as int), try_cast(b as int), try_cast(d as decimal(5,1)), try_cast(odd as bigint), try_cast(s as date) from t
select id, cast(f as bigint), cast(d as int), cast(f as decimal(20,2)), cast(d as double), cast(d as float), cast(b as double), cast(b as float) from t
select cast(2.4 as decimal), cast(2.5 as decimal), cast(-2.5 as decimal), cast(1.005D as decimal(4,2)), cast('1e2' as decimal(5,1)), cast('.5' as decimal(2,1))
select id, try_cast(odd as decimal(5,2)), cast(odd as float), cast(odd as boolean) from t
select id, cast(ok as int), cast(ok as double), cast(ok as decimal(3,1)), cast(i as boolean), cast(d as boolean) from t
select v, try_cast(v as boolean) from values ('t'), ('YES'), (' false '), ('0'), ('2'), (''), ('on') x(v)
select v, try_cast(v as double) from values ('1e3'), (' 1.5 '), ('NaN'), ('inf'), ('-Infinity'), ('1d'), ('1,5'), (''), ('.'), ('5.'), ('+.5e-1'), ('1f') x(v)
select v, try_cast(v as int), try_cast(v as decimal(4,1)) from values ('+1'), ('-'), ('1 2'), ('1.'), ('1e1'), ('\t5\n'), ('1_0'), ('2147483648'), ('--1'), ('999.95'), ('1.-5') x(v)
select v, try_cast(v as date) from values ('2024'), ('2024-3'), ('2024-3-5'), ('2024-03-05 junk'), ('2024-03-05T1'), ('24-03-05'), ('2024/03/05'), ('20240305'), ('2023-02-29'), (' 2024-03-05 '), ('2024-03-'), ('0001-01-01') x(v)
select v, try_cast(v as timestamp) from values ('2024-03-05'), ('2024-03-05 1'), ('2024-03-05T01:02'), ('2024-03-05 01:02:03.1234567'), ('2024-03-05 01:02:03Z'), ('2024-03-05 01:02:03 +0530'), ('2024-03-05 01:02:03-8'), ('2024-03-05 01:02:03 Europe/Oslo'), ('2024-03-05 24:00:00'), ('2024-03-05 01:02:60'), ('2024-03-05 01:02:03.'), ('2024-03-05 01:02Z'), ('2024-03-05 01:02:03 x'), ('2024') x(v)
select id, cast(ts as bigint), cast(ts as double), cast(ts as date), cast(dt as timestamp), cast(ts as decimal(20,3)) from t
select id, cast(i as timestamp), cast(d as timestamp), cast(f / 1000 as timestamp) from t
select cast(dt as int) from t -- fails
select id, cast(s as binary), cast(cast(s as binary) as string) from t
select id, cast(st as struct<x: string, y: string>), cast(m as map<string, double>) from t
select id, int(n), bigint(n), double(n), float(i), string(i), boolean(i), decimal(f / 100), tinyint(i), smallint(i), binary(k), date(ts), timestamp(dt) from t
