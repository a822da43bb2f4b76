select id, year(dt), quarter(dt), month(ts), day(dt), dayofmonth(ts), dayofyear(dt), year('2024-03-05') from t
select id, dayofweek(dt), weekday(dt), weekofyear(dt), dayname(dt), monthname(ts) from t
select id, hour(ts), minute(ts), second(ts), hour(dt), hour('2024-03-05 07:00:00') from t
select id, extract(year from dt), extract(dow from dt), extract(doy from ts), extract(week from dt), extract(yearofweek from dt), extract(dow_iso from dt) from t
select id, extract(second from ts), extract(hour from ts), date_part('month', dt), datepart('MINUTE', ts), extract(quarter from ts), extract(day from dt) from t
select extract(epoch from ts) from t -- fails
select id, date_add(dt, 1), date_sub(dt, i), dateadd(ts, -1), date_add('2024-02-28', 2), dt + 1, dt - i, 1 + dt from t
select date_add(dt, b) from t -- fails
select id, datediff(dt, '2024-01-01'), date_diff(ts, dt), cast(dt - date'2024-01-01' as int), dt - date'2024-01-01' > interval 30 days from t
select dt - dt from t
select id, add_months(dt, 1), add_months(dt, -12), add_months(ts, i), last_day(dt), next_day(dt, 'Mon'), next_day(dt, 'SU'), next_day(dt, 'thursday') from t
select id, months_between(dt, '2023-11-30'), months_between(ts, '2024-01-15 06:00:00'), months_between(ts, dt, false), months_between('2024-01-29', dt) from t
select id, trunc(dt, 'MM'), trunc(dt, 'year'), trunc(ts, 'week'), trunc(dt, 'quarter'), trunc(dt, 'day') from t
select id, date_trunc('day', ts), date_trunc('HOUR', ts), date_trunc('month', dt), date_trunc('week', ts), date_trunc('second', ts), date_trunc('minute', ts), date_trunc('x', ts) from t
select make_date(2024, 2, 29), make_date(2024, null, 1)
select make_date(2023, 2, 29) -- fails
select id, date_format(dt, 'yyyy-MM'), date_format(ts, 'yyyyMMdd HH:mm:ss.SSS'), date_format(ts, 'd/M/yy h:m a'), date_format('2024-03-05', 'dd.MM.y') from t
select id, date_format(ts, 'E EEEE MMM MMMM'), date_format(ts, "yyyy-MM-dd'T'HH:mm:ssXXX"), date_format(ts, 'D DDD Q Z x'), date_format(ts, "'o''clock' SSSSSS") from t
select date_format(dt, 'YYYY-ww') from t -- fails
select id, from_unixtime(i), from_unixtime(b % 4000000000, 'yyyy-MM-dd'), from_unixtime(f, 'yyyy'), from_unixtime(n) from t
select id, unix_timestamp(ts), unix_timestamp(dt), to_unix_timestamp(ts, 'yyyy'), unix_timestamp('2024-03-05 01:02:03'), unix_timestamp('05/03/2024', 'dd/MM/yyyy') from t
select unix_timestamp('2024-03-05') -- fails
select id, to_date(ts), to_date('2024-03-05 10:00'), to_date('20240305', 'yyyyMMdd'), to_date(20240305, 'yyyyMMdd'), to_date('5 mar 24', 'd MMM yy'), to_date(dt, 'yyyy'), try_to_date(s), try_to_date(s, 'yyyy') from t
select to_date('2024-13-01', 'yyyy-MM-dd') -- fails
select id, to_timestamp(dt), to_timestamp('2024-03-05T01:02:03Z'), to_timestamp(i), to_timestamp('03/05/2024 01:02 PM', 'MM/dd/yyyy hh:mm a'), try_to_timestamp(s) from t
select v, try_to_timestamp(v, 'yyyy-MM-dd HH:mm:ss.SSS') from values ('2024-03-05 01:02:03.4'), ('2024-03-05 01:02:03.4567'), ('2024-3-05 01:02:03.4'), ('2024-03-05 01:02:03'), ('2024-02-30 01:02:03.4'), (' 2024-03-05 01:02:03.4'), ('2024-03-05 24:00:00.0'), ('') x(v)
select to_timestamp('2024-03-05T01:02:03+05:30', "yyyy-MM-dd'T'HH:mm:ssXXX"), to_timestamp('2024-03-05 01 -0800', 'yyyy-MM-dd HH Z'), to_timestamp('March 2024', 'MMMM yyyy'), to_timestamp('12:30', 'HH:mm'), to_timestamp('20240305010203', 'yyyyMMddHHmmss')
select id, from_utc_timestamp(ts, 'America/New_York'), to_utc_timestamp(ts, 'Asia/Kolkata'), from_utc_timestamp(dt, 'GMT+8'), from_utc_timestamp(ts, 'PST'), from_utc_timestamp(ts, '-03:30') from t
select to_utc_timestamp('2024-03-10 02:30:00', 'America/New_York'), to_utc_timestamp('2024-11-03 01:30:00', 'America/New_York'), from_utc_timestamp('2150-07-01', 'Europe/Oslo')
select from_utc_timestamp(ts, 'Nowhere') from t -- fails
select id, timestamp_seconds(i), timestamp_millis(b % 99999999999), timestamp_micros(b), unix_seconds(ts), unix_millis(ts), unix_micros(ts), unix_date(dt), date_from_unix_date(i) from t
select id, dt + interval 1 day, dt - interval '1' month, dt + interval 2 hours, ts + interval '1 day 2 hours', ts - interval 1 year 2 months, dt + interval -2 weeks, interval 1.5 seconds + ts from t
select id, ts + i * interval 1 minute, dt + interval 1 day * i, dt + interval 1 month * i, ts - dt > interval 1 hour, dt - (interval 1 day + interval 2 days) from t
select ts + interval '1 02:03:04' day to second, ts - interval '-1:30' hour to minute, dt + interval '1-2' year to month from t
select id, timestampadd(hour, i, ts), timestampadd(month, 1, dt), dateadd(day, 7, ts), date_add(week, -1, ts), timestampadd(quarter, 1, ts) from t
select id, timestampdiff(second, dt, ts), timestampdiff(day, ts, timestamp'2024-03-01'), datediff(month, ts, timestamp'2024-03-31'), timestampdiff(year, date'2025-01-01', ts) from t
select current_date() > date'2024-01-01', current_timestamp() >= current_date, year(now()) = year(current_timestamp), unix_timestamp() > 0, curdate() = current_date
set spark.sql.session.timeZone=America/New_York;; select id, cast(ts as string), hour(ts), to_date(ts), cast(dt as timestamp), date_format(ts, 'HH:mm XXX'), from_unixtime(i) from t
set time zone 'America/New_York';; select id, date_trunc('day', ts), ts - interval 1 day, ts - interval 12 hours, unix_timestamp(dt), dt < ts, timestamp'2024-03-10 02:30:00', to_json(struct(ts)) from t
set time zone 'Asia/Kolkata';; select id, date_trunc('hour', ts), months_between(ts, dt), timestampdiff(hour, dt, ts), to_timestamp('2024', 'yyyy'), from_utc_timestamp(ts, 'UTC') from t
set spark.sql.ansi.enabled=false;; select 1 / 0
select ts - interval '0.0000009' second, ts + interval '1.9999999' second, ts + interval '-0.0000019 second', ts + interval '0:01.0000009' minute to second from t
