//! Keys and measures keep their values, whatever their types and names.

use serde_json::json;

use crate::app::*;

fn everywhere(spec: serde_json::Value) -> serde_json::Value {
    with(spec, json!({"partitions": 4, "compare": JOIN_STRATEGIES[1..]}))
}

#[tokio::test]
async fn text_joins_an_integer_as_text_with_a_warning() {
    let app = App::start();
    app.upload_keys("l", "7,007,ab").await;
    app.upload_keys("r", "7").await;
    let job = app.run(everywhere(join("l", "r", "inner", "auto"))).await;
    assert_eq!(app.rows(&job).await, [json!(["7", 0, 0])]);
    assert_mentions(&job["warnings"], &["compared as text"]);
    assert_eq!(app.sql("select count(*) from l join r on l.k = r.k").await, [json!([1])]);
}

#[tokio::test]
async fn an_integer_joins_a_float_exactly() {
    let app = App::start();
    app.upload_keys("l", "9007199254740992,9007199254740993,0,1").await;
    let floats = app.upload_keys("r", "9007199254740992.0,-0.0,1.5,NaN").await;
    assert_eq!(columns(&floats)[0], "k:float64");
    assert_eq!(
        app.answer(everywhere(join("l", "r", "semi", "auto"))).await,
        [json!([0, 2]), json!([9_007_199_254_740_992_i64, 0])]
    );
    assert_eq!(app.sql("select count(*) from l join r using (k)").await, [json!([2])]);
}

#[tokio::test]
async fn keys_with_no_lossless_comparison_are_refused() {
    let app = App::start();
    app.upload_keys("l", "2024-02-29").await;
    app.upload_keys("r", "7").await;
    let problem = app.submit(&join("l", "r", "inner", "auto")).await.problem(422, "invalid_spec", &["date", "int64"]);
    assert_eq!(problem["errors"][0]["pointer"], "/join/on/0");
}

#[tokio::test]
async fn integer_sums_do_not_wrap() {
    let app = App::start();
    app.upload("t", "k,v\na,9223372036854775807\na,1\n").await;
    let sum = json!({"from": "t", "aggregate": {"group_by": ["k"], "measures": [{"fn": "sum", "column": "v"}]}, "compare": ["none", "two_phase"]});
    let expected = [json!(["a", 9_223_372_036_854_775_808_u64])];
    assert_eq!(app.answer(sum).await, expected);
    assert_eq!(app.sql("select k, sum(v) from t group by k").await, expected);
}

#[tokio::test]
async fn both_zeros_are_one_key_and_so_are_all_nans() {
    let app = App::start();
    app.upload_keys("t", "0.0,-0.0,NaN,-NaN").await;
    for strategy in AGGREGATE_STRATEGIES {
        let spec =
            json!({"from": "t", "aggregate": {"group_by": ["k"], "measures": [{"fn": "count"}], "strategy": strategy}});
        assert_eq!(app.answer(spec).await, [json!(["NaN", 2]), json!([0.0, 2])]);
    }
    assert_eq!(app.run(everywhere(join("t", "t", "inner", "auto"))).await["result"]["rows"], 8);
    assert_eq!(
        app.answer(json!({"from": "t", "aggregate": {"measures": [{"fn": "count_distinct", "column": "k"}]}})).await,
        [json!([2])]
    );
}

#[tokio::test]
async fn any_column_name_can_be_a_key() {
    let app = App::start();
    let names = ["Def", "gh.i", "a b", "order", "城市", "salt", "x\"y", "l0", "mark"];
    let header = names.map(|name| format!("\"{}\"", name.replace('"', "\"\""))).join(",");
    app.upload("t.1", format!("{header}\n{}2,2,2,2,2,2,2,2,2\n", "1,1,1,1,1,1,1,1,1\n".repeat(3))).await;
    for name in names {
        let aggregate = json!({"group_by": [name], "measures": [{"fn": "count_distinct", "column": name, "as": "n.o"}, {"fn": "count"}], "strategy": "two_phase"});
        let spec = json!({"from": "t.1", "join": {"with": "t.1", "on": [name], "type": "full", "strategy": "split_union"}, "aggregate": aggregate, "partitions": 4});
        assert_eq!(app.answer(spec).await, [json!([1, 1, 9]), json!([2, 1, 1])], "{name}");
    }
}

#[tokio::test]
async fn values_survive_an_encoding_that_was_chosen_for_other_rows() {
    let app = App::start();
    let ordinary: String = (0..40_000).map(|row| format!("1,{row},2020-01-01,,a\n")).collect();
    let odd = format!("2,{},0001-01-01,5,b\n2,{},9999-12-31,-5,\n2,,,,c\n", i64::MIN, i64::MAX);
    app.upload("l", format!("k,n,day,late,text\n{ordinary}{odd}")).await;
    app.upload("r", "k\n1\n2\n").await;
    let rows = app.rows(&app.run(with(join("l", "r", "semi", "none"), json!({"partitions": 1}))).await).await;
    let (odd, ordinary): (Vec<_>, Vec<_>) = rows.into_iter().partition(|row| row[0] == 2);
    let expected = vec![
        json!([2, i64::MIN, "0001-01-01", 5, "b"]),
        json!([2, i64::MAX, "9999-12-31", -5, null]),
        json!([2, null, null, null, "c"]),
    ];
    assert_eq!(sorted(odd), sorted(expected));
    assert_eq!(sorted(ordinary), sorted((0..40_000).map(|row| json!([1, row, "2020-01-01", null, "a"])).collect()));
}

#[tokio::test]
async fn ids_that_look_like_floats_get_a_warning() {
    let app = App::start();
    let late = format!("id\n{}12E3\n", "123456\n".repeat(30_000));
    for (name, file) in [("early", "id\n12E3\n45E10\n7E2\n123456\n".into()), ("late", late)] {
        assert_mentions(&app.upload(name, file).await["warnings"], &["`12E3`", "`type=id:text`"]);
    }
    assert_eq!(app.upload("floats", "x\n1e5\n2.5\n1e-7\n").await["warnings"], json!([]));
    assert_eq!(columns(&app.upload("text&type=id:text", "id\n12E3\n").await), ["id:text"]);
}
