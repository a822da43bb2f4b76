//! What is known of Spark's functions. A patch relies only on a function that is listed as safe for it here.

/// Aggregates whose result does not depend on the order of their rows, apart from the rounding of floats.
const ORDER_FREE_AGGREGATES: &str = "any approx_count_distinct avg bit_and bit_or bit_xor bool_and bool_or corr count \
    count_if covar_pop covar_samp every grouping grouping_id kurtosis max mean median min percentile skewness some std \
    stddev stddev_pop stddev_samp sum try_avg try_sum var_pop var_samp variance";
/// Those of them that add up floats, so that their last digits do depend on the order.
const ROUNDING_AGGREGATES: &str = "avg corr covar_pop covar_samp kurtosis mean skewness std stddev stddev_pop \
    stddev_samp sum try_avg try_sum var_pop var_samp variance";
/// Window functions that give rows which tie the same value.
const TIE_FREE_RANKS: &str = "cume_dist dense_rank percent_rank rank";
/// Functions whose result does not depend on the order of the array that they are given.
const ARRAY_ORDER_ERASERS: &str = "array_max array_min array_size array_sort cardinality size sort_array";
/// The built-in functions that are known to depend on the order of their rows.
const ORDER_DEPENDENT: &str = "any_value approx_percentile approx_top_k array_agg collect_list collect_set first \
    first_value histogram_numeric lag last last_value lead listagg max_by min_by mode nth_value ntile percentile_approx \
    row_number string_agg";
const GENERATORS: &str = "explode explode_outer inline inline_outer json_tuple posexplode posexplode_outer stack";
const RANDOM: &str = "java_method rand randn random randstr reflect shuffle try_reflect uniform uuid";
/// Their value depends on the file or the task that a row is in.
const PLACEMENT: &str =
    "input_file_block_length input_file_block_start input_file_name monotonically_increasing_id spark_partition_id";
/// They give a value for any input, even in ANSI mode. A type's name counts too, as in `DECIMAL(9, 2)`.
const NEVER_FAILING: &str = "btrim char coalesce concat concat_ws date_trunc day dayofmonth decimal get_json_object \
    greatest hash hour if ifnull least left length lower lpad ltrim md5 month named_struct nanvl nullif nvl nvl2 replace \
    right rpad rtrim sha1 struct substr substring substring_index trim trunc try_cast upper varchar xxhash64 year";

/// In ANSI mode these raise an error for a value that they cannot convert, find or divide by.
const FAILING: &str = "assert_true bigint boolean cast date decode double element_at elt float int make_date \
    make_interval make_timestamp make_timestamp_ntz map_from_arrays map_from_entries mod next_day parse_json parse_url pmod \
    raise_error smallint str_to_map timestamp tinyint to_binary to_date to_number to_timestamp to_timestamp_ntz \
    to_unix_timestamp unix_timestamp url_decode";
/// Further deterministic functions, by the names that an optimized plan prints.
const DETERMINISTIC_IN_PLANS: &str = "abs array array_contains atleastnnonnulls ceil contains date_add date_format \
    date_sub datediff dayofweek endswith explode floor from_unixtime from_utc_timestamp gettimestamp isnan isnotnull isnull \
    knownfloatingpointnormalized knownnotnull minute normalizenanandzero posexplode regexp_extract regexp_replace rlike \
    round second sequence sha2 size some split startswith static_invoke staticinvoke stringtrim timestamp_micros \
    timestamp_millis timestamp_seconds to_utc_timestamp unix_date unix_micros unix_millis unix_seconds unscaledvalue";

fn lists(names: &str, name: &str) -> bool {
    names.split_whitespace().any(|listed| listed.eq_ignore_ascii_case(name))
}

pub fn is_order_free_aggregate(name: &str) -> bool {
    lists(ORDER_FREE_AGGREGATES, name)
}

pub fn rounds_floats(name: &str) -> bool {
    lists(ROUNDING_AGGREGATES, name)
}

pub fn is_tie_free_rank(name: &str) -> bool {
    lists(TIE_FREE_RANKS, name)
}

pub fn erases_array_order(name: &str) -> bool {
    lists(ARRAY_ORDER_ERASERS, name)
}

pub fn is_order_dependent(name: &str) -> bool {
    lists(ORDER_DEPENDENT, name)
}

/// Whether it is a built-in aggregate or window function.
pub fn is_aggregate(name: &str) -> bool {
    is_order_free_aggregate(name) || is_order_dependent(name)
}

pub fn is_generator(name: &str) -> bool {
    lists(GENERATORS, name)
}

pub fn depends_on_placement(name: &str) -> bool {
    lists(PLACEMENT, name)
}

/// A live Spark is asked as well, since only it knows about user-defined functions and stored views.
pub fn is_nondeterministic(name: &str) -> bool {
    lists(RANDOM, name) || depends_on_placement(name)
}

pub fn fails_on_bad_input(name: &str) -> bool {
    lists(FAILING, name)
}

pub fn never_fails(name: &str) -> bool {
    lists(NEVER_FAILING, name)
}

/// Whether a function in the text of a plan is known to give the same value for the same row.
pub fn is_deterministic_in_plans(name: &str) -> bool {
    [DETERMINISTIC_IN_PLANS, NEVER_FAILING, FAILING].iter().any(|names| lists(names, name))
}
