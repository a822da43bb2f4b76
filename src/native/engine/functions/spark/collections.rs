//! Functions of arrays, maps and structs.

use std::collections::BTreeSet;

use datafusion::arrow::{
    array::{Array, ArrayRef, AsArray, new_null_array},
    compute::{is_null, nullif},
    datatypes::DataType,
    row::{RowConverter, SortField},
};
use itertools::Itertools;

use super::{
    Body, Call, Datum, Function, Kernel, Outcome, Shape::*, casts::fitted, dates::plus_interval, function, ok, planned,
    types::is_time, with_body,
};
use crate::native::engine::functions::canonical;

pub(super) const ALL: &[Function] = &[
    planned("array struct", |a| ok(a.args.clone())).nulls_from(0),
    planned("map", |a| map(a.args.iter().cloned().tuples().map(|(key, value)| [key, value]))).nulls_from(0),
    with_body("field", Body::Columns(field)),
    with_body("sortable", Body::Columns(sortable)),
    planned("field_of_items", |a| Ok(a[0].list().iter().map(|item| item.part(a[1].int() as usize).clone()).collect())),
    planned("item", |a| item(a, usize::try_from(a[1].int()).ok())),
    planned("compare", |a| ok(a[0].cmp(&a[1]) as i32)),
    planned("numbered", |a| {
        Ok(a[0].list().iter().enumerate().map(|(at, item)| vec![at.into(), item.clone()]).collect())
    }),
    planned("total", total).nulls_from(1),
    with_body("of_sortable", Body::Columns(of_sortable)),
    planned("any_is", |a| contains(a[0].list(), &a[1])),
    function("greatest", &[Item, Item], Item, |a| ok(a.args.iter().rev().max().cloned())).repeats().nulls_from(0),
    function("least", &[Item, Item], Item, |a| ok(a.args.iter().filter_map(Datum::present).min().cloned()))
        .repeats()
        .nulls_from(0),
    function("size cardinality array_size", &[AnyList], Int, |a| ok(a[0].list().len())),
    function("size cardinality", &[Map], Int, |a| ok(a[0].list().len())),
    function("element_at", &[List, Int], Item, |a| item(a, place(a[1].int(), a[0].list().len())?)),
    function("try_element_at", &[List, Int], Item, |a| match a[1].int() {
        0 => Err(super::Fault::Unsupported("`try_element_at` at 0, which fails even so,".into())),
        index => item(a, place(index, a[0].list().len())?),
    }),
    function("element_at try_element_at", &[Map, Key], Value, |a| ok(entry(a).map(|entry| entry.part(1).clone()))),
    function("get", &[List, Int], Item, |a| ok(a[0].part(a[1].int() as usize).clone())),
    function("array_contains", &[List, Item], Boolean, |a| contains(a[0].list(), &a[1])),
    function("array_position", &[List, Item], Long, |a| {
        ok(a[0].list().iter().position(|own| *own == a[1]).map_or(0, |at| at + 1))
    }),
    function("arrays_overlap", &[List, List], Boolean, |a| {
        let (own, other) = (set(&a[0]), set(&a[1]));
        let is_unknown = !own.is_empty() && !other.is_empty() && own.union(&other).any(|item| item.is_null());
        let overlaps = own.intersection(&other).any(|item| !item.is_null());
        ok((overlaps || !is_unknown).then_some(overlaps))
    }),
    function("array_max", &[List], Item, |a| ok(a[0].list().iter().rev().max().cloned())),
    function("array_min", &[List], Item, |a| ok(a[0].list().iter().filter_map(Datum::present).min().cloned())),
    function("array_distinct", &[List], List, |a| distinct(a[0].list().iter())),
    function("array_union", &[List, List], List, |a| distinct(a[0].list().iter().chain(a[1].list()))),
    function("array_intersect", &[List, List], List, |a| filtered_by(a, true)),
    function("array_except", &[List, List], List, |a| filtered_by(a, false)),
    function("array_remove", &[List, Item], List, |a| {
        Ok(a[0].list().iter().filter(|own| **own != a[1]).cloned().collect())
    }),
    function("array_compact", &[List], List, |a| Ok(a[0].list().iter().filter_map(Datum::present).cloned().collect())),
    function("array_append", &[List, Item], List, |a| ok([a[0].list(), &a.args[1..]].concat())).nulls_from(1),
    function("array_prepend", &[List, Item], List, |a| ok([&a.args[1..], a[0].list()].concat())).nulls_from(1),
    function("array_repeat", &[Item, Int], List, |a| {
        ok(a[1]
            .present()
            .map(|count| a.reserve(count.int(), a[0].memory_bytes()))
            .transpose()?
            .map(|count| vec![a[0].clone(); count]))
    })
    .nulls_from(0),
    function("concat", &[List], List, |a| Ok(a.args.iter().flat_map(Datum::list).cloned().collect())).repeats(),
    function("reverse", &[List], List, |a| Ok(a[0].list().iter().rev().cloned().collect())),
    function("sort_array", &[List, Boolean], List, |a| {
        let ascends = a.args.get(1).is_none_or(Datum::is_true);
        Ok(a[0]
            .list()
            .iter()
            .sorted_by(|own, other| if ascends { own.cmp(other) } else { other.cmp(own) })
            .cloned()
            .collect())
    })
    .least(1),
    function("array_sort", &[List], List, |a| {
        Ok(a[0].list().iter().sorted_by_key(|item| (item.is_null(), *item)).cloned().collect())
    }),
    function("slice", &[List, Int, Int], List, |a| {
        let length = usize::try_from(a[2].int()).map_err(|_| "the length is negative")?;
        let start = place(a[1].int(), a[0].list().len())?.unwrap_or(usize::MAX);
        Ok(a[0].list().iter().skip(start).take(length).cloned().collect())
    }),
    function("flatten", &[List], Item, |a| {
        let lists = Some(a[0].list()).filter(|lists| !lists.contains(&Datum::Null));
        ok(lists.map(|lists| lists.iter().flat_map(Datum::list).cloned().collect_vec()))
    }),
    planned("sequence", sequence),
    planned("arrays_zip", |a| {
        let longest = a.args.iter().map(|own| own.list().len()).max().unwrap_or(0);
        Ok((0..longest).map(|at| a.args.iter().map(|own| own.part(at).clone()).collect_vec()).collect())
    }),
    function("map_keys", &[Map], Keys, |a| Ok(a[0].list().iter().map(|entry| entry.part(0).clone()).collect())),
    function("map_values", &[Map], Values, |a| Ok(a[0].list().iter().map(|entry| entry.part(1).clone()).collect())),
    function("map_contains_key", &[Map, Key], Boolean, |a| ok(entry(a).is_some())),
    planned("map_entries", |a| ok(a[0].clone())),
    planned("map_from_entries map_concat", |a| {
        let entries = a.args.iter().flat_map(Datum::list);
        match entries.clone().any(Datum::is_null) {
            true => Ok(Datum::Null),
            false => map(entries.map(|entry| [entry.part(0).clone(), entry.part(1).clone()])),
        }
    }),
    planned("map_from_arrays", |a| match a[0].list().len() == a[1].list().len() {
        true => map(a[0].list().iter().zip(a[1].list()).map(|(key, value)| [key.clone(), value.clone()])),
        false => Err("the keys and the values differ in number".into()),
    }),
];

/// DataFusion's `get_field` gives a value even where the struct is null.
fn field(columns: &[ArrayRef], _: &Kernel) -> Outcome<ArrayRef> {
    let index = if columns[1].is_empty() { 0 } else { Datum::at(&columns[1], 0).int() as usize };
    let own = columns[0].as_struct().column(index);
    if columns[0].null_count() == 0 || own.data_type().is_null() {
        return Ok(own.clone());
    }
    Ok(is_null(&columns[0]).and_then(|nulls| nullif(own, &nulls)).map_err(|error| error.to_string())?)
}

fn sortable(columns: &[ArrayRef], _: &Kernel) -> Outcome<ArrayRef> {
    let bytes = || -> datafusion::common::Result<ArrayRef> {
        let converter = RowConverter::new(vec![SortField::new(columns[0].data_type().clone())])?;
        let rows = converter.convert_columns(&[canonical(columns[0].clone())?])?;
        Ok(nullif(&rows.try_into_binary()?, &is_null(&columns[0])?)?)
    };
    Ok(bytes().map_err(|error| error.to_string())?)
}

fn of_sortable(columns: &[ArrayRef], kernel: &Kernel) -> Outcome<ArrayRef> {
    let values = || -> datafusion::common::Result<ArrayRef> {
        let converter = RowConverter::new(vec![SortField::new(kernel.gives.clone())])?;
        let (parser, null) = (converter.parser(), converter.convert_columns(&[new_null_array(&kernel.gives, 1)])?);
        let rows = columns[0].as_binary::<i32>().iter().map(|bytes| bytes.map_or(null.row(0), |own| parser.parse(own)));
        Ok(converter.convert_rows(rows)?.remove(0))
    };
    Ok(values().map_err(|error| error.to_string())?)
}

/// Of a list, from a start, perhaps skipping nulls.
fn total(a: &Call) -> Outcome {
    a[0].list().iter().try_fold(a[1].clone(), |sum, item| match (&sum, item) {
        (Datum::Null, other) | (other, Datum::Null) => ok(a[2].is_true().then(|| other.clone())),
        (Datum::Float(sum), _) => ok(sum + item.float()),
        (Datum::Int(sum), _) => fitted(sum.checked_add(item.int()).ok_or("the sum overflows")?.into(), a.gives),
        _ => fitted(Datum::Decimal(sum.unscaled().saturating_add(item.unscaled())), a.gives),
    })
}

/// Where a position from 1, or from -1 at the end, is among so many items.
pub(super) fn place(position: i64, count: usize) -> Outcome<Option<usize>> {
    let index = match position {
        0 => return Err("positions start at 1, not 0".into()),
        1.. => position - 1,
        _ => count as i64 + position,
    };
    Ok(usize::try_from(index).ok().filter(|index| *index < count))
}

fn item(a: &Call, index: Option<usize>) -> Outcome {
    let missing = || format!("an array of {} has no item at {}", a[0].list().len(), a[1].int());
    Ok(index.and_then(|index| a[0].list().get(index)).ok_or_else(missing)?.clone())
}

fn entry<'a>(a: &'a Call) -> Option<&'a Datum> {
    a[0].list().iter().find(|entry| *entry.part(0) == a[1])
}

fn contains(items: &[Datum], wanted: &Datum) -> Outcome {
    ok(if items.contains(wanted) { Some(true) } else { (!items.contains(&Datum::Null)).then_some(false) })
}

fn set(list: &Datum) -> BTreeSet<&Datum> {
    list.list().iter().collect()
}

fn distinct<'a>(items: impl Iterator<Item = &'a Datum>) -> Outcome {
    let mut seen = BTreeSet::new();
    Ok(items.filter(|item| seen.insert(*item)).cloned().collect())
}

fn filtered_by(a: &Call, keeps_shared: bool) -> Outcome {
    let other = set(&a[1]);
    distinct(a[0].list().iter().filter(|item| other.contains(item) == keeps_shared))
}

pub(super) fn map(entries: impl IntoIterator<Item = [Datum; 2]>) -> Outcome {
    let entries = entries.into_iter().collect_vec();
    let keys: BTreeSet<&Datum> = entries.iter().map(|[key, _]| key).collect();
    match keys.first() {
        Some(Datum::Null) => Err("a map's key is null".into()),
        _ if keys.len() < entries.len() => Err("a map has a key twice".into()),
        _ => Ok(entries.into_iter().map(Vec::from).collect()),
    }
}

fn sequence(a: &Call) -> Outcome {
    let (first, last, is_of_times) = (a[0].int(), a[1].int(), is_time(a.types[0]));
    let step = a.int_or(2, if first <= last { 1 } else { -1 });
    if first == last {
        return ok(vec![a[0].clone()]);
    }
    if step == 0 || (step > 0) != (first < last) {
        return Err(format!("steps of {step} never reach the end").into());
    }
    let (unit, mut items): (&DataType, _) = (a.types.get(2).copied().unwrap_or(&super::types::DAYS), Vec::new());
    for distance in (0_i64..).map_while(|count| count.checked_mul(step)) {
        let next = match is_of_times {
            true => Some(plus_interval(&a[0], a.types[0], distance, unit, a.zone)?.int()),
            false => first.checked_add(distance),
        };
        let Some(next) = next.filter(|next| (first.min(last)..=first.max(last)).contains(next)) else { break };
        a.reserve(items.len() as i64, 2 * size_of::<Datum>() as u64)?;
        items.push(Datum::Int(next));
    }
    ok(items)
}
