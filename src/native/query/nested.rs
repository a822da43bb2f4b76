//! A field inside a struct, named by its path, as in `device.os.name`.

use datafusion::{
    arrow::datatypes::DataType,
    functions::core::expr_fn::get_field,
    logical_expr::{Case, Expr},
};
use unskew_core::words::quoted;

use crate::data::types::type_name;

/// The value at `path` in the column `name`, and its type. Names may hold dots themselves.
pub fn field_at(path: &str, name: &str, value: &Expr, data_type: &DataType) -> Option<(Expr, DataType)> {
    let rest = path.strip_prefix(name)?;
    if rest.is_empty() {
        return Some((value.clone(), data_type.clone()));
    }
    let (rest, DataType::Struct(fields)) = (rest.strip_prefix('.')?, data_type) else { return None };
    fields.iter().find_map(|field| {
        let mut inner = get_field(value.clone(), field.name().as_str());
        // Under a null struct, a field that cannot be null holds some other value.
        if !field.is_nullable() {
            inner = Expr::Case(Case::new(None, vec![(value.clone().is_not_null().into(), inner.into())], None));
        }
        field_at(rest, field.name(), &inner, field.data_type())
    })
}

/// The column's name and the paths of the fields in it.
pub fn paths(name: &str, data_type: &DataType) -> Vec<String> {
    let fields = if let DataType::Struct(fields) = data_type { &fields[..] } else { &[] };
    let inner = fields.iter().flat_map(|field| paths(&format!("{name}.{}", field.name()), field.data_type()));
    [name.to_owned()].into_iter().chain(inner).collect()
}

/// Why a column of a nested type is refused as a key.
pub fn not_a_key(name: &str, data_type: &DataType) -> String {
    let field = paths(name, data_type).pop().filter(|path| path != name);
    let hint = field.map(|path| format!(" A field of it can, such as {}.", quoted(&path))).unwrap_or_default();
    format!("{} is {}, which cannot be a key.{hint}", quoted(name), type_name(data_type))
}
