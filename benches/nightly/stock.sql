/*
 * Reconciles the day's warehouse scans with the catalogue.
 * Scans of unknown articles and articles without a scan are both reported, so the join is a full one.
 */
WITH scanned AS (
	SELECT
		scan_id,
		UPPER(TRIM(barcode)) AS barcode,
		warehouse_id,
		quantity,
		scanned_at,
		operator
	FROM scans
	WHERE dt = DATE '${run_date}'
		AND quantity > 0
),

listed AS (
	SELECT
		barcode,
		description,
		unit_weight,
		is_discontinued
	FROM articles
),

matched AS (
	SELECT
		s.scan_id,
		COALESCE(s.barcode, l.barcode) AS barcode,
		s.warehouse_id,
		s.quantity,
		s.scanned_at,
		s.operator,
		l.description,
		s.quantity * l.unit_weight AS weight,
		CASE
			WHEN s.scan_id IS NULL THEN 'not scanned'
			WHEN l.barcode IS NULL THEN 'not listed'
			WHEN l.is_discontinued THEN 'discontinued'
			ELSE 'in order'
		END AS finding
	FROM scanned AS s
	FULL OUTER JOIN listed AS l
		ON s.barcode = l.barcode
)

SELECT
	m.scan_id,
	m.barcode,
	m.description,
	w.city,
	m.operator,
	m.quantity,
	m.weight,
	m.scanned_at,
	m.finding
FROM matched AS m
LEFT JOIN warehouses AS w
	ON m.warehouse_id = w.warehouse_id
