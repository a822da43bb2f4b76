//! Reads a schema in the JSON form that Spark's `StructType.json` gives.

use serde_json::Value;

use crate::types::{Column, Type};

pub fn columns_of_schema(schema: &Value) -> Vec<Column> {
    let column = |field: &Value| {
        let name = field["name"].as_str().unwrap_or_default();
        let metadata = &field["metadata"];
        let declared = metadata["__CHAR_VARCHAR_TYPE_STRING"].as_str().unwrap_or_default();
        let kind = match type_of(&field["type"], name, &metadata["__COLLATIONS"]) {
            Type::String => Type::parse_char(declared).unwrap_or(Type::String),
            other => other,
        };
        Column { name: name.into(), kind }
    };
    schema["fields"].as_array().into_iter().flatten().map(column).collect()
}

/// A field's metadata lists its `collations` by a path such as `tags.element`.
fn type_of(json: &Value, path: &str, collations: &Value) -> Type {
    let inner = |field: &str, step: &str| type_of(&json[field], &format!("{path}.{step}"), collations);
    if let Some(collation) = collations[path].as_str() {
        return Type::Collated(collation.rsplit('.').next().unwrap_or(collation).into());
    }
    match json.as_str().or(json["type"].as_str()).unwrap_or_default() {
        "array" => Type::Array(inner("elementType", "element").into()),
        "map" => Type::Map([inner("keyType", "key"), inner("valueType", "value")].into()),
        "struct" => Type::Struct(columns_of_schema(json)),
        name if let Some(padded) = Type::parse_char(name) => padded,
        name if name.starts_with("varchar(") => Type::String,
        name => Type::parse(name).unwrap_or_else(|| Type::Other("other".into())),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn padding_and_collations_are_read_from_the_metadata() {
        let field = |kind: Value, metadata: Value| json!({"name": "a", "type": kind, "metadata": metadata});
        let fields = [
            field(json!("string"), json!({"__CHAR_VARCHAR_TYPE_STRING": "char(5)"})),
            field(json!("string"), json!({"__CHAR_VARCHAR_TYPE_STRING": "varchar(5)"})),
            field(
                json!({"type": "array", "elementType": "string"}),
                json!({"__COLLATIONS": {"a.element": "icu.UNICODE"}}),
            ),
            field(json!("decimal(9,2)"), json!({})),
            field(json!("interval day"), json!({})),
        ];
        let types: Vec<Type> =
            columns_of_schema(&json!({"fields": fields})).into_iter().map(|column| column.kind).collect();
        let collated = Type::Array(Type::Collated("UNICODE".into()).into());
        assert_eq!(types, [Type::Char(5), Type::String, collated, Type::Decimal(9, 2), Type::Other("other".into())]);
    }
}
