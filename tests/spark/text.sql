select id, length(s), len(i), char_length(s), character_length(dt), octet_length(s), length(binary(s)) from t
select id, lower(s), upper(s), lcase(k), ucase(k), initcap(s), lower('ΑΣ İ') from t
select id, substr(s, 0, 2), substr(s, -2), substring(s, 2, 3), substr(s, i), substr(s, -20, 12), substr(s, 2, -1), substring(s from 2 for i), substr(b, 1, 2) from t
select id, left(s, 3), right(s, 3), left(s, i), right(s, i), right(s, 0), right(s, 100) from t
select id, trim(s), ltrim(s), rtrim(s), btrim(s, ' ac'), btrim(s), trim('x', 'xax'), ltrim('0', s), rtrim('c ', s) from t
select id, trim(both 'a' from s), trim(leading '0' from s), trim(trailing from s), trim('c' from s), trim(both from s) from t
select id, lpad(s, 5, '*'), rpad(s, 14, 'ab'), lpad(i, 3, '0'), lpad(s, i), rpad(s, 20, ''), lpad(s, 3, null) from t
select id, concat(k, s), concat('a', null), k || '-' || i, concat(i, d, dt, ok), concat(s) from t
select id, concat_ws('-', k, s, i), concat_ws(',', tags), concat_ws(k, 'a', tags, null), concat_ws('-') from t
select id, replace(s, 'l', 'L'), replace(s, '-'), replace(s, '', 'x'), replace(s, 'a', null), translate(s, 'abl', 'A1'), translate(s, 'aa', 'xy') from t
select id, repeat(k, i), space(i), reverse(s), reverse(b), overlay(s placing '_' from 2), overlay(s, 'XY', 2, 0), overlay(s placing 'x' from 1 for 3) from t
select id, instr(s, 'o'), instr(s, ''), locate('b', s), locate('o', s, 6), locate('a', s, i), position('s' in s), locate('', s, 2) from t
select id, contains(s, 'b'), startswith(s, 'He'), endswith(s, ''), find_in_set('b', s), find_in_set('', s), find_in_set('a,b', s) from t
select id, split_part(s, '-', 2), split_part(s, ',', -1), split_part(s, '', 1), split_part(s, ' ', 9) from t
select split_part(s, '-', 0) from t -- fails
select id, substring_index(s, '-', 2), substring_index(s, ',', -2), substring_index(s, 'l', i), substring_index(s, '', 1), substring_index('aaa', 'aa', 2) from t
select id, ascii(s), chr(65 + i), char(b), levenshtein(s, 'hello'), soundex(s) from t
select id, md5(s), sha1(s), sha(k), sha2(s, 256), sha2(s, 0), sha2(k, 512), crc32(s) from t
select id, hex(s), hex(i), hex(b), unhex(hex(s)), unhex('zz'), unhex('123'), url_encode(s) from t
select id, base64(s), cast(unbase64(base64(s)) as string), base64(repeat('abc', 40)), decode(encode(s, 'utf-8'), 'UTF-8') from t
select id, format_string('%s-%05d|%-4s|%3d%%', k, i, k, b), printf('%.2f %8.1f %f', coalesce(f, 0), -1.25D, 1D), format_string('%s %s', d, f) from t
select format_string('%x', 255)
select id, s like 'H%', s like '%b_c', s not like '', s like '%', s ilike 'hELLO%', s like '%x_', i like '1%', s like k from t
select 'a_b' like 'a\_b', 'axb' like 'a\_b', '50%' like '50!%' escape '!', 'a\\b' like 'a\\\\b', 'a.b' like 'a.b', 'a\\b' like 'a\\b' escape '!'
select s like 'a\\b' from t -- fails
select id, s like any ('H%', '%c'), s like all ('%a%', '%c%'), s not like any ('H%', '%d'), s not like all ('H%', 'a%') from t
select id, s rlike '^\\d+$', s regexp 'x$', regexp_like(s, '(?i)^hello'), s not rlike '\\s', regexp(s, '^\\w+ \\w+$'), rlike(s, '') from t
select id, regexp_replace(s, '-', ''), regexp_replace(s, '[^a-zA-Z0-9]', '_'), regexp_replace(s, '\\s+', ' '), regexp_replace(s, '(\\w)-(\\w)', '$2$1\\$') from t
select id, regexp_replace('hello', 'l*', '.'), regexp_replace(s, '^0+', ''), regexp_replace(s, '$', '!'), regexp_replace(s, '.', 'x'), regexp_replace(s, '\\b', '|') from t
select id, regexp_replace(s, '(?<=a)-', '+'), regexp_replace(s, '^0+(?!$)', ''), regexp_replace(s, '[\\w-.]', '#'), regexp_replace(s, '\\p{Alpha}', 'a'), regexp_replace(s, '\\P{L}', '') from t
select id, regexp_replace(s, '\\Q,,\\E', ';'), regexp_replace(s, '(l)\\1', '$10'), regexp_replace(s, '[a-z&&[^l]]', ''), regexp_replace(s, '[:,\\]]', ''), regexp_replace(s, '\\W{2,}?', '') from t
select regexp_replace(s, 'a', '$3') from t -- fails
select id, regexp_extract(s, '(\\w+) (\\w+)', 2), regexp_extract(s, '([a-z])'), regexp_extract(s, '\\d+', 0), regexp_extract(s, '(z)?a', 1) from t
select regexp_extract(s, 'a') from t -- fails
select id, regexp_extract_all(s, '([a-c])'), regexp_extract_all(s, '\\w+', 0), regexp_count(s, '[lo]'), regexp_substr(s, '\\d*') from t
select s rlike '(?m)^a' from t
select id, split(s, ','), split(s, '[ -]'), split(s, ',', 2), split(s, '\\|'), split(s, '-')[0], split(s, '(?=b)') from t
select id, split(s, ''), split(s, '.'), split('axb', 'x*') from t
select split(s, 'x*') from t
select id, get_json_object(js, '$.a'), get_json_object(js, '$.b'), get_json_object(js, '$.b.c'), get_json_object(js, '$.f') from t
select id, get_json_object(js, '$.b.d[1]'), get_json_object(js, '$[0]'), get_json_object(js, '$'), get_json_object(js, "$['a']"), get_json_object(js, '$.b.d[2].e'), get_json_object('[null]', '$[0]') from t
select id, get_json_object(js, '$.b.d[*]'), get_json_object(js, '$[*]'), get_json_object(js, '$.b.d[*].e'), get_json_object('[{"a":"x"},{"a":"y"},{}]', '$[*].a'), get_json_object('[{"a":"x"}]', '$[*].a') from t
select id, json_tuple(js, 'a', 'b', 'f', 'none') from t
select id, x, y from t lateral view json_tuple(js, 'a', 'f') j as x, y
select id, json_array_length(js), json_object_keys(js) from t
select id, from_json(js, 'a int, f double') from t
select id, from_json(js, 'struct<a: string, b: struct<c: string>>').b.c, from_json(js, 'array<int>') from t
select from_json('{"a":"x","b":"2"}', 'map<string,string>'), from_json('[{"a":1.5,"d":"2024-01-02"},null]', 'array<struct<a: decimal(3,1), d: date>>'), from_json('{"A":1,"b":[1,"x"]}', 'a int, b array<int>')
select id, to_json(struct(i, f, odd, d, s, dt, ts, ok)), to_json(tags), to_json(m), to_json(st), to_json(named_struct('x', array(st))) from t
select format_string('%s %s %2$s', 'a', 'b'), format_string('%2$05d %s %1$s%%', k, id) from t
select format_string('%3$s', 'a') -- fails
