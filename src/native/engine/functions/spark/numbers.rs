//! Arithmetic, rounding and mathematics.

use datafusion::arrow::datatypes::DataType;

use super::{
    Call, Datum, Function, Outcome,
    Shape::*,
    casts::cast,
    exact::{Exact, Rounding},
    function, ok, planned, scale_of,
};

pub(super) const ALL: &[Function] = &[
    planned("add try_add", |a| arithmetic(a, |x, y| x + y, |x, y| x.aligned(y, |x, y| x + y))),
    planned("subtract try_subtract", |a| arithmetic(a, |x, y| x - y, |x, y| x.aligned(y, |x, y| x - y))),
    planned("multiply try_multiply", |a| {
        arithmetic(a, |x, y| x * y, |x, y| Exact { unscaled: &x.unscaled * &y.unscaled, scale: x.scale + y.scale })
    }),
    planned("divide try_divide", |a| {
        arithmetic(by_nonzero(a)?, |x, y| x / y, |x, y| x.over(y, scale_of(a.gives), Rounding::HalfUp))
    }),
    planned("div", |a| arithmetic(by_nonzero(a)?, |x, y| x / y, |x, y| x.over(y, 0, Rounding::Down))),
    planned("mod try_mod", |a| match by_nonzero(a)?.args[..] {
        [Datum::Int(x), Datum::Int(y)] => ok(x.wrapping_rem(y)),
        _ => arithmetic(a, |x, y| x % y, |x, y| x.aligned(y, |x, y| x % y)),
    }),
    planned("pmod", |a| match by_nonzero(a)?.args[..] {
        [Datum::Int(x), Datum::Int(y @ 1..)] => ok(x.rem_euclid(y)),
        _ => arithmetic(
            a,
            |x, y| if x % y < 0.0 { (x % y + y) % y } else { x % y },
            |x, y| x.aligned(y, |x, y| if &x % &y < 0.into() { (x % &y + &y) % y } else { x % y }),
        ),
    }),
    planned("abs", |a| match a[0] {
        Datum::Float(number) => ok(number.abs()),
        Datum::Decimal(number) => Ok(Datum::Decimal(number.abs())),
        _ => ok(a[0].int().checked_abs().ok_or("the number overflows bigint")?),
    }),
    planned("round", |a| round(a, Rounding::HalfUp)),
    planned("bround", |a| round(a, Rounding::HalfEven)),
    planned("ceil", |a| to_whole(a, Rounding::Ceiling, f64::ceil)),
    planned("floor", |a| to_whole(a, Rounding::Floor, f64::floor)),
    planned("format_number", format_number),
    function("sqrt", &[Double], Double, |a| ok(a[0].float().sqrt())),
    function("cbrt", &[Double], Double, |a| ok(a[0].float().cbrt())),
    function("exp", &[Double], Double, |a| ok(a[0].float().exp())),
    function("ln log", &[Double], Double, |a| ok(positive(a[0].float()).map(f64::ln))),
    function("log", &[Double, Double], Double, |a| {
        ok(positive(a[0].float()).zip(positive(a[1].float())).map(|(base, x)| x.ln() / base.ln()))
    }),
    function("log10", &[Double], Double, |a| ok(positive(a[0].float()).map(f64::log10))),
    function("log2", &[Double], Double, |a| ok(positive(a[0].float()).map(|x| x.ln() / std::f64::consts::LN_2))),
    function("log1p", &[Double], Double, |a| ok(positive(a[0].float() + 1.0).map(|_| a[0].float().ln_1p()))),
    function("pow power", &[Double, Double], Double, |a| match (a[0].float(), a[1].float()) {
        (base, exponent) if base.abs() == 1.0 && !exponent.is_finite() => ok(f64::NAN),
        (base, exponent) => ok(base.powf(exponent)),
    }),
    function("sign signum", &[Double], Double, |a| {
        ok(if a[0].float() == 0.0 { a[0].float() } else { a[0].float().signum() })
    }),
    function("rint", &[Double], Double, |a| ok(a[0].float().round_ties_even())),
    function("sin", &[Double], Double, |a| ok(a[0].float().sin())),
    function("cos", &[Double], Double, |a| ok(a[0].float().cos())),
    function("tan", &[Double], Double, |a| ok(a[0].float().tan())),
    function("asin", &[Double], Double, |a| ok(a[0].float().asin())),
    function("acos", &[Double], Double, |a| ok(a[0].float().acos())),
    function("atan", &[Double], Double, |a| ok(a[0].float().atan())),
    function("atan2", &[Double, Double], Double, |a| ok((a[0].float() + 0.0).atan2(a[1].float() + 0.0))),
    function("degrees", &[Double], Double, |a| ok(a[0].float().to_degrees())),
    function("radians", &[Double], Double, |a| ok(a[0].float().to_radians())),
    function("isnan", &[Double], Boolean, |a| ok(a[0].float().is_nan())).nulls_from(0),
    function("bin", &[Long], Text, |a| ok(format!("{:b}", a[0].int()))),
    function("shiftleft", &[Integer, Int], First, |a| shift(a, i32::wrapping_shl, i64::wrapping_shl)),
    function("shiftright", &[Integer, Int], First, |a| shift(a, i32::wrapping_shr, i64::wrapping_shr)),
    function("shiftrightunsigned", &[Integer, Int], First, |a| {
        shift(a, |x, by| (x as u32).wrapping_shr(by) as i32, |x, by| (x as u64).wrapping_shr(by) as i64)
    }),
    function("width_bucket", &[Double, Double, Double, Long], Long, width_bucket),
];

fn positive(number: f64) -> Option<f64> {
    (number > 0.0 || number.is_nan()).then_some(number)
}

fn by_nonzero<'a>(a: &'a Call<'a>) -> Outcome<&'a Call<'a>> {
    if a[1].float() == 0.0 && a[1].unscaled() == 0 { Err("division by zero".into()) } else { Ok(a) }
}

fn arithmetic(a: &Call, of_floats: fn(f64, f64) -> f64, exactly: impl Fn(&Exact, &Exact) -> Exact) -> Outcome {
    match a[0] {
        Datum::Float(first) => ok(of_floats(first, a[1].float())),
        _ => match (Exact::of(&a[0], a.types[0]), Exact::of(&a[1], a.types[1])) {
            (Some(first), Some(second)) => exactly(&first, &second).to(a.gives),
            _ => Ok(Datum::Null),
        },
    }
}

fn round(a: &Call, rounding: Rounding) -> Outcome {
    Exact::of(&a[0], a.types[0]).map_or(Ok(a[0].clone()), |number| number.rounded(a[1].int(), rounding).to(a.gives))
}

fn to_whole(a: &Call, rounding: Rounding, of_float: fn(f64) -> f64) -> Outcome {
    match a[0] {
        Datum::Float(number) if number.is_nan() => ok(0),
        Datum::Float(number) => cast(&of_float(number).into(), a.types[0], a.gives, a.zone),
        _ => round(a, rounding),
    }
}

fn shift(a: &Call, of_int: fn(i32, u32) -> i32, of_long: fn(i64, u32) -> i64) -> Outcome {
    let (number, by) = (a[0].int(), a[1].int() as u32);
    if *a.gives == DataType::Int64 { ok(of_long(number, by)) } else { ok(of_int(number as i32, by)) }
}

fn width_bucket(a: &Call) -> Outcome {
    let ([value, first, last], count) = ([0, 1, 2].map(|index| a[index].float()), a[3].int());
    if count <= 0 || count == i64::MAX || value.is_nan() || first == last || !first.is_finite() || !last.is_finite() {
        return Ok(Datum::Null);
    }
    let [value, first, last] = [value, first, last].map(|number| if first < last { number } else { -number });
    ok(match value {
        _ if value < first => 0,
        _ if value >= last => count + 1,
        _ => ((count as f64 * (value - first) / (last - first)) as i64).saturating_add(1),
    })
}

fn format_number(a: &Call) -> Outcome {
    let places @ 0.. = a[1].int().min(340) else { return Ok(Datum::Null) };
    let Some(number) = Exact::of(&a[0], a.types[0]) else { return ok(a[0].float().to_string().replace("inf", "∞")) };
    let text = match a[0] {
        // What looks like a tie in its shortest digits is decided by its bits.
        Datum::Float(float) if number.scale > places => format!("{:.1$}", float, places as usize),
        _ => number.rounded(places, Rounding::HalfEven).to_string(),
    };
    let (digits, is_negative) = (text.trim_start_matches('-'), a[0].float().is_sign_negative() || a[0].unscaled() < 0);
    let whole = digits.find('.').unwrap_or(digits.len());
    let grouped = digits.char_indices().flat_map(|(at, digit)| {
        (at > 0 && at < whole && (whole - at) % 3 == 0).then_some(',').into_iter().chain([digit])
    });
    ok(is_negative.then_some('-').into_iter().chain(grouped).collect::<String>())
}
